"""The checker that imports nothing of lmimor, run as its users run it."""

import ast
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor.certificates.claim import Claim
from lmimor.io.certificates import DIGEST_KEY, digest, encode
from lmimor.models.partition import Partitioned
from lmimor.proving.certify import prove_claim
from tests.io.certified import LOWPASS, PAIRS, certified, chain, proved
from tests.io.test_certificates import changes
from tests.support import butterworth, diagonal, random_system, skewed, slycot_error, stable

SCRIPT, FILES = Path(__file__).parents[1] / "check_certificate.py", Path(__file__).parent / "io"
# An entry of None in `sys.modules` makes every import of the package fail.
WITHOUT_LMIMOR = (
    "import runpy, sys; sys.modules['lmimor'] = None; del sys.argv[0]; "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)
check = runpy.run_path(str(SCRIPT))["check"]


def run(path):
    line = [sys.executable, "-I", "-c", WITHOUT_LMIMOR, SCRIPT, path]
    return subprocess.run(line, capture_output=True, text=True, check=False)


def sealed(certificate, entries=None):
    arrays = encode(certificate) | (entries or {})
    arrays = {key: np.asarray(X) for key, X in arrays.items() if X is not None}
    return arrays | {DIGEST_KEY: np.array(digest(arrays))}


def algebraic():
    """The zero row of E is the second, and its zero column the first."""
    G = random_system(5, 4, 2, 1)
    A, E = la.block_diag(G.A, -3.0) + 0.02, np.diag([1.0, 2, 3, 4, 0])
    A[:4] *= np.diag(E)[:4, None]
    rows, columns = [0, 4, 1, 2, 3], [4, 0, 1, 2, 3]
    B, C = np.vstack([G.B, [1, 2]])[rows], np.append(G.C, 1)[columns]
    return lmimor.System(A[rows][:, columns], B, C, E=E[rows][:, columns])


def direct_loop():
    parts = [random_system(seed, 2, dt=0.5, feedthrough=True) for seed in (1, 2)]
    return lmimor.Interconnection(parts, [[0, 0.01], [-0.02, 0]], [1, 2], [1, -1], [[0.3]])


def against_truncation(model, order, **options):
    small = lmimor.reduce(lmimor.as_system(model), order, method="balanced").model
    return lmimor.certify(model, small, **options)


def of_peak(norm="linf"):
    return prove_claim(Claim(*map(Partitioned.of, (diagonal(1, -2, -7), diagonal(1, -3))), norm))[0]


MORE = {
    "algebraic": lambda: against_truncation(algebraic(), 2),
    "direct loop": lambda: against_truncation(direct_loop(), 2),
    "two loops": lambda: lmimor.certify(*(lambda G, r: (G, r.model))(*certified("loop"))),
    "two weights": lambda: against_truncation(
        random_system(0, 4, 2, 3), 2, input_weight=LOWPASS, output_weight=random_system(1, 2, 3, 1)
    ),
    "dt=True": lambda: lmimor.certify(diagonal(0.5, 0.1, dt=True), diagonal(0.4, dt=0.1)),
    "discrete alpha": lambda: lmimor.certify(diagonal(2, 0.1, dt=1), diagonal(2, dt=1), alpha=3),
    "static": lambda: lmimor.certify(*(lmimor.System([], [], [], [[d]]) for d in (1.0, 3.0))),
    "stacked": lambda: against_truncation(butterworth(8, 0.01), 5),
    "skewed": lambda: against_truncation(skewed(random_system(0), 1e5), 3),
    "linf": of_peak,
}


@cache
def made(name):
    return MORE[name]() if name in MORE else proved(name)


def test_it_imports_only_numpy_flint_and_the_standard_library():
    nodes = list(ast.walk(ast.parse(SCRIPT.read_text(encoding="utf-8"))))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    assert names - sys.stdlib_module_names == {"numpy", "flint"}


@pytest.mark.parametrize("name", [*PAIRS, *MORE])
def test_a_proof_passes_and_fails_at_a_lower_bound(name):
    certificate = made(name)
    assert f"below {certificate.bound!r}" in check(sealed(certificate))
    # The bound is within 0.2% of the error, so this one is false.
    with pytest.raises(ValueError, match="does not hold"):
        check(sealed(certificate, {"bound": certificate.bound / 1.003}))


def test_the_cases_reach_stacks_and_negative_signs():
    assert made("stacked").storage.T.ndim == 3
    assert "stability is not proven" in check(sealed(made("linf")))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PAIRS, *MORE])
def test_each_kind_of_file_passes_without_lmimor(name, tmp_path):
    lmimor.save(tmp_path / "proof.npz", made(name))
    done = run(tmp_path / "proof.npz")
    assert (done.returncode, done.stderr, repr(made(name).bound) in done.stdout) == (0, "", True)


@pytest.mark.parametrize("name", ["2-bounded-real", "3"])
def test_released_files_pass_without_lmimor(name):
    file = FILES / f"certificate-{name}.npz"
    done = run(file)
    assert (done.returncode, repr(lmimor.load_certificate(file).bound) in done.stdout) == (0, True)


def test_a_bound_just_below_the_error_is_refused_without_lmimor(tmp_path):
    error = slycot_error(*PAIRS["plain"]()[:2])
    np.savez(tmp_path / "low.npz", **sealed(proved("plain"), {"bound": error * (1 - 1e-8)}))
    done = run(tmp_path / "low.npz")
    assert (done.returncode, done.stdout, "does not hold" in done.stderr) == (1, "", True)


@pytest.mark.parametrize("name", ["1", "2-gramian", "2-residual"])
def test_other_types_are_refused(name):
    with np.load(FILES / f"certificate-{name}.npz") as file, pytest.raises(ValueError, match="cov"):
        check(dict(file))


@pytest.mark.parametrize(
    ("name", "entries", "message"),
    [
        ("plain", {"norm": "coprime"}, "not covered"),
        ("plain", {"substitute": "the stable part"}, "not covered"),
        ("plain", {"lmimor_certificate": 4}, "not covered"),
        ("plain", {"original.E": np.ones((4, 4))}, "singular E"),
        ("plain", {"reduced.dt": True}, "sample times"),
        ("discrete", {"reduced.dt": 0.2}, "sample times"),
        ("discrete", {"original.dt": 0.0, "reduced.dt": 0.0}, "does not hold"),
        ("linf", {"norm": "hinf"}, "signs"),
        ("alpha", {"alpha": 0.5}, "does not hold"),
        ("weighted", {"input_weight.C": [[2.0]]}, "does not hold"),
        ("direct loop", {"original.direct": None}, "does not hold"),
    ],
)
def test_forged_entries_are_refused(name, entries, message):
    with pytest.raises(ValueError, match=message):
        check(sealed(made(name), entries))


def test_the_digest_is_compared():
    with pytest.raises(ValueError, match="digest"):
        check(sealed(proved("plain")) | {"bound": np.array(9.0)})


@pytest.mark.parametrize("name", ["plain", "discrete"])
def test_whatever_passes_is_true(name):
    """Each array is changed in turn, behind the digest. SLICOT judges what is not refused."""
    refused = 0
    for key, array in encode(made(name)).items():
        for changed in changes(array):
            file = sealed(made(name), {key: changed})
            try:
                check(file)
            except (ValueError, KeyError, TypeError, ZeroDivisionError):
                refused += 1
                continue
            original, reduced = (
                lmimor.System(*(file[f"{side}.{x}"] for x in "ABCD"), dt=file["original.dt"].item())
                for side in ("original", "reduced")
            )
            assert (stable(original), stable(reduced)) == (True, True), key
            assert slycot_error(original, reduced) <= file["bound"].item(), (key, changed)
    assert refused > 100


@pytest.mark.slow
def test_a_network_of_a_hundred_states():
    assert "Proven" in check(sealed(against_truncation(chain(count=33), 6)))
