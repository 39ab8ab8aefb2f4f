"""The names under which releases ran and imported the experiments."""

import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASED = """
    boess_flow boess_models boess_shallow_water boess_sweeps boess_tables boess_window
    certificate_benchmark compare_bounds default_scaling dense_benchmark four_disk
    hierarchical_benchmark network_scaling norm_benchmark ranks realistic_loops reference reporting
    sandberg_loop sandberg_table scalapack_benchmark solver_benchmark soundness soundness_exact
    soundness_judge soundness_models sparse_benchmark sparse_certificates sparse_solvers
    version_benchmark
"""


def test_every_released_name_is_found_and_no_other():
    assert [name for name in RELEASED.split() if not find_spec(f"experiments.{name}")] == []
    assert find_spec("experiments.sandberg_tables") is None


def test_a_short_name_imports():
    assert callable(import_module("experiments.sandberg_table").main)
    assert import_module("experiments.soundness_models").case(7).order is not None


@pytest.mark.slow
@pytest.mark.parametrize("line", ["sandberg_table --jobs 2", "soundness --systems 2"])
def test_a_short_name_runs(line, tmp_path):
    name, *flags = line.split()
    command = [sys.executable, "-m", f"experiments.{name}", *flags, "--quick", "--output", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    assert list(tmp_path.glob("*-quick.md"))
