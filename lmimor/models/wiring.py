"""An interconnection from the names of its signals."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, block_diagonal, dense
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, as_system
from lmimor.systems.realization import solve_regular
from lmimor.systems.system import System, common_sample_time, label

Names = str | Iterable[str]

# The wiring of more signals than this is sparse.
_SPARSE_SIGNALS = 1000


class _Block(NamedTuple):
    """Anything that reads and drives signals. `gain` is None if it stays a subsystem."""

    label: str
    reads: Sequence[str]
    drives: Sequence[str]
    gain: Array | None = None


def interconnect(
    subsystems: Iterable[Any],
    inputs: Names,
    outputs: Names,
    sums: Mapping[str, Names] | None = None,
    *,
    ignore: Names = (),
) -> Interconnection:
    """Connect each subsystem input to the signal of the same name.

    Wherever a name is given here, "y" also stands for the vector "y[0]", "y[1]", and so on.

    Args:
        subsystems: Models with named inputs and outputs. Those without states, such as gains and
            python-control's `summing_junction`, become part of the wiring, so an `order` has one
            entry for each of the others.
        inputs, outputs: The external signals. Any signal can be an output. An input that reaches
            an output without passing a subsystem does so by the loop's `direct` term.
        sums: Signals that are sums of others, as {"e": ["r", "-y"]}.
        ignore: Signals that nothing drives, which are then zero, or that nothing reads.
    """
    parts = list(map(as_system, subsystems)) if isinstance(subsystems, Iterable) else []
    if not parts:
        raise InputError(f"subsystems is {subsystems!r}. Pass a list of one or more models.")
    dt = common_sample_time(parts)
    dynamic = any(part.order for part in parts)
    blocks = [_block(parts, index, dynamic) for index in range(len(parts))]
    kept = [part for part, block in zip(parts, blocks, strict=True) if block.gain is None]
    if common_sample_time(kept) is True and dt is not True:  # only a gain knew the period
        kept[0] = kept[0].replace(dt=dt)
    vectors = _vectors(name for block in blocks for name in (*block.reads, *block.drives))
    blocks += _sums({} if sums is None else sums, vectors)
    w, z, ignored = (
        [entry for name in _listed(argument, names) for entry in vectors.get(name, [name])]
        for argument, names in (("inputs", inputs), ("outputs", outputs), ("ignore", ignore))
    )
    _check([_Block("`inputs`", (), w), *blocks, _Block("`outputs`", z, ())], set(ignored))

    u = [name for part in kept for name in part.input_names or ()]
    y = [name for part in kept for name in part.output_names or ()]
    wiring = _in_terms_of([*u, *z], [*w, *y], [block for block in blocks if block.gain is not None])
    wiring = wiring if max(wiring.shape) > _SPARSE_SIGNALS else dense(wiring)
    to_u, to_z = wiring[: len(u)], wiring[len(u) :]
    K, H, F, J = to_u[:, len(w) :], to_u[:, : len(w)], to_z[:, len(w) :], to_z[:, : len(w)]
    return Interconnection(kept, K, H, F, J, input_names=w, output_names=z)


def _block(parts: Sequence[System], index: int, dissolve_gains: bool) -> _Block:
    part, who = parts[index], label(parts, index)
    reads, drives = part.input_names or (), part.output_names or ()
    if (len(drives), len(reads)) != part.D.shape:
        raise InputError(
            f"The signals of {who} have no names. Give it input_names and output_names, as in "
            'G.replace(input_names=["u"], output_names=["y"]).'
        )
    return _Block(who, reads, drives, part.D if dissolve_gains and not part.order else None)


def _listed(argument: str, names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{argument} is {names!r}. Give a signal's name, or a list of names.")
    if not listed and argument != "ignore":
        raise InputError(f"{argument} is empty. Name at least one signal.")
    return listed


def _vectors(names: Iterable[str]) -> dict[str, list[str]]:
    """The signals that each name stands for: itself, or for a vector "y[0]", "y[1]", and so on."""
    known = set(names)
    entries: dict[str, dict[int, str]] = {}
    for name in known:
        if (match := re.fullmatch(r"(.+)\[(\d+)\]", name)) and match[1] not in known:
            entries.setdefault(match[1], {})[int(match[2])] = name
    vectors = {base: [found[index] for index in sorted(found)] for base, found in entries.items()}
    return vectors | {name: [name] for name in known}


def _sums(sums: Any, vectors: dict[str, list[str]]) -> list[_Block]:
    """The sums as gains. Names that take their width from a sum are added to `vectors`."""
    if not isinstance(sums, Mapping) or not all(isinstance(name, str) for name in sums):
        raise InputError(f'sums is {sums!r}. Map names to signed names, as {{"e": ["r", "-y"]}}.')
    signed = {name: _listed(f"The sum {name!r}", terms) for name, terms in sums.items()}
    members = {
        name: [name, *(re.sub(r"^[+-]\s*", "", term) for term in terms)]
        for name, terms in signed.items()
    }
    known = -1
    while known < (known := len(vectors)):
        for names in members.values():
            width = max(len(vectors.get(name, ())) for name in names)
            for name in names if width > 1 else ():
                vectors.setdefault(name, [f"{name}[{index}]" for index in range(width)])
    blocks = []
    for name, names in members.items():
        total, *terms = entries = [vectors.get(member, [member]) for member in names]
        if any(len(term) != len(total) for term in terms):
            widths = ", ".join(f"{n!r} has {len(e)}" for n, e in zip(names, entries, strict=True))
            raise InputError(f"The sum {name!r} needs signals with equally many entries: {widths}.")
        signs = [-1 if term.startswith("-") else 1 for term in signed[name]]
        reads = [entry for term in terms for entry in term]
        blocks.append(_Block(f"the sum {name!r}", reads, total, np.kron(signs, np.eye(len(total)))))
    return blocks


def _check(blocks: Sequence[_Block], ignored: set[str]) -> None:
    """Every signal has one driver and is read, unless it is ignored."""
    drivers: dict[str, str] = {}
    for block in blocks:
        for name in block.drives:
            if name in drivers:
                raise InputError(
                    f"The signal {name!r} is driven twice, by {drivers[name]} and by "
                    f"{block.label}. Give each its own name, and add them in `sums` if you mean to."
                )
            drivers[name] = block.label
    readers = {name: block.label for block in reversed(blocks) for name in block.reads}
    for name, reader in (dict.fromkeys(sorted(ignored), "`ignore`") | readers).items():
        if name not in drivers and not (name in ignored and name in readers):
            close = get_close_matches(name, drivers, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(
                f"The signal {name!r} of {reader} is unknown: nothing drives it.{hint} Name a "
                "subsystem's output so, or add it to `inputs` or `sums`."
            )
    for name, driver in drivers.items():
        if name not in readers and name not in ignored:
            raise InputError(
                f"The signal {name!r} of {driver} is unused: nothing reads it. Connect it, or add "
                "it to `outputs` or `ignore`."
            )


def _in_terms_of(wanted: Sequence[str], free: Sequence[str], gains: Sequence[_Block]) -> Matrix:
    """The sparse matrix that gives the `wanted` signals from the `free` ones."""
    solved = [name for block in gains for name in block.drives]
    place = {name: index for index, name in enumerate([*free, *solved])}

    def pick(names: Sequence[str]) -> Matrix:
        rows = [row for row, name in enumerate(names) if name in place]
        columns = [place[names[row]] for row in rows]
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), (len(names), len(place)))

    if not solved:
        return pick(wanted)
    reads = [name for block in gains for name in block.reads]
    equations = dense(block_diagonal([block.gain for block in gains], sparse=True) @ pick(reads))
    loop = np.eye(len(solved)) - equations[:, len(free) :]
    solution = solve_regular(loop, equations[:, : len(free)])
    if solution is None:
        culprit = solved[int(np.abs(np.linalg.svd(loop)[2][-1]).argmax())]
        raise InputError(
            f"The sums and gains form a loop through {culprit!r} that has no unique solution. "
            "Check their signs."
        )
    return sp.csr_array(pick(wanted) @ sp.vstack([sp.eye_array(len(free)), sp.csr_array(solution)]))
