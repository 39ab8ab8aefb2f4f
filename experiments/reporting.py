"""What the experiments share: their options and their output files."""

import argparse
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import lmimor
from lmimor.io.atomic import atomic_write
from lmimor.studies import Study, study
from lmimor.studies.journal import Journal

Row = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every experiment has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    options.add_argument("--solver", default="auto", help="the LMI solver (default: auto)")
    options.add_argument(
        "--output", type=Path, default=Path("results"), help="folder to write to (default: results)"
    )
    options.set_defaults(jobs=None, scheduler=None)
    return options


def resumable_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that also has the options of `collect`."""
    options = parser(description)
    options.add_argument("--resume", action="store_true", help="keep the rows already saved")
    options.add_argument(
        "--seconds", type=float, default=math.inf, help="start no new row after this time"
    )
    return options


def study_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that also has the options of `run_study`."""
    options = parser(description)
    options.add_argument("--resume", action="store_true", help="keep the rows already saved")
    add_executor_options(options)
    options.set_defaults(seconds=math.inf)
    return options


def add_executor_options(options: argparse.ArgumentParser) -> None:
    """Let the user say where `run_study` or `collect` runs its cases."""

    def count(text: str) -> int:
        if int(text) < 1:
            raise argparse.ArgumentTypeError(f"give 1 or more, not {text}")
        return int(text)

    where = options.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=count, help="run on this many processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


@contextmanager
def _executor(options: argparse.Namespace) -> Iterator[Executor | None]:
    if options.scheduler is not None:
        try:
            from distributed import Client
        except ImportError as error:
            raise lmimor.InputError("--scheduler needs Dask: pip install '.[dask]'") from error
        try:
            client = Client(options.scheduler, timeout=10, set_as_default=False)
        except ValueError as error:
            raise lmimor.InputError(
                f"--scheduler is {options.scheduler!r} ({error}). Give tcp://HOST:PORT."
            ) from error
        with client:
            yield client.get_executor(pure=False)
    elif options.jobs in (None, 1):
        yield None
    else:
        with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
            yield pool


def _journal_path(options: argparse.Namespace, stem: Path) -> Path:
    """The file of saved rows, which only `--resume` keeps."""
    path = stem.with_suffix(".jsonl")
    if not options.resume:
        path.unlink(missing_ok=True)
    return path


def run_study(
    options: argparse.Namespace, stem: Path, models: Any, parameters: Any, **keywords: Any
) -> Study:
    """A study, also written as CSV. A failed case stops the experiment once all have run."""
    with _executor(options) as executor:
        file = _journal_path(options, stem)
        table = study(models, parameters, executor=executor, file=file, **keywords)
    table.to_csv(stem.with_suffix(".csv"))
    failed = [row for row in table if row["status"] not in ("ok", "infeasible")]
    if failed:
        raise lmimor.SolverError(
            f"{len(failed)} of {len(table)} cases failed; see {stem.with_suffix('.csv')}. "
            f"The first: {failed[0]['reason']}"
        )
    return table


@cache
def warm_up(solver: str) -> None:
    """Keep a solver's import out of the first time that this process measures."""
    lmimor.reduce(lmimor.examples.sandberg_system(3), 1, solver=solver)


def collect(
    options: argparse.Namespace,
    stem: Path,
    cases: Sequence[Row],
    measure: Callable[..., Row],
) -> list[Row]:
    """Each case joined with `measure(**case)`, in order. Rows are saved as they come.

    With `--resume --seconds 0` nothing is measured, and the saved rows come back.
    """
    journal, end = Journal(_journal_path(options, stem)), time.monotonic() + options.seconds
    saved = journal.entries
    keys = [json.dumps([case, options.solver], sort_keys=True) for case in cases]
    missing = {key: case for key, case in zip(keys, cases, strict=True) if key not in saved}
    with _executor(options) as executor:
        for key, row in _measured(executor, measure, missing, end):
            journal.add(key, missing[key] | row)
    if saved:
        write_json(stem.with_suffix(".json"), saved)
    rows = [saved[key] for key in keys if key in saved]
    if len(rows) < len(cases):
        print(f"{len(rows)} of {len(cases)} rows are done. Go on with --resume.", file=sys.stderr)
    return rows


def _measured(
    executor: Executor | None, measure: Callable[..., Row], cases: dict[str, Row], end: float
) -> Iterator[tuple[str, Row]]:
    """Each key with its row, until the monotonic clock reaches `end`."""
    if executor is None:
        yield from ((key, measure(**case)) for key, case in cases.items() if time.monotonic() < end)
    elif time.monotonic() < end:
        futures = {executor.submit(measure, **case): key for key, case in cases.items()}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
                if time.monotonic() >= end:
                    break
        finally:
            for future in futures:
                future.cancel()


def data_file(name: str) -> Path | None:
    """The file of this name under LMIMOR_DATA, if there is one."""
    folder = os.environ.get("LMIMOR_DATA")
    return Path(folder, name) if folder and Path(folder, name).exists() else None


def publish(stem: Path, text: str) -> None:
    """Save an experiment's tables, and print them."""
    write_text(stem.with_suffix(".md"), text)
    print(text, end="")


def output_stem(options: argparse.Namespace, name: str) -> Path:
    """Where an experiment's files go. A quick run never replaces a full one."""
    options.output.mkdir(parents=True, exist_ok=True)
    return options.output / (f"{name}-quick" if options.quick else name)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def run(main: Callable[[], None]) -> None:
    """Run an experiment as a command, with a message in place of a traceback."""
    try:
        main()
    except (lmimor.LmimorError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
