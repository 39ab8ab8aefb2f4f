#!/usr/bin/env python3
"""Check a bounded-real certificate without lmimor:  python check_certificate.py proof.npz

NumPy only reads the file. All arithmetic is in python-flint's balls, which enclose the exact
results, so a test that passes is true. docs/certificates.md describes the file and each step.
"""

import hashlib
import math
import sys

import numpy as np
from flint import arb_mat, ctx


def require(condition, reason):
    if not condition:
        raise ValueError(reason)


def exact(array):
    require(array.dtype == float and array.ndim == 2, "A matrix is not one of doubles.")
    require(all(map(math.isfinite, array.flat)), "A matrix is not finite.")
    return arb_mat(*array.shape, array.ravel().tolist())


def identity(n):
    return arb_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])


def pick(M, rows, columns):
    return arb_mat(len(rows), len(columns), [M[i, j] for i in rows for j in columns])


def beside(*parts):
    (height,) = {M.nrows() for M in parts}
    entries = [M[i, j] for i in range(height) for M in parts for j in range(M.ncols())]
    return arb_mat(height, sum(M.ncols() for M in parts), entries)


def above(*parts):
    return beside(*(M.transpose() for M in parts)).transpose()


def diagonal(*parts):
    rows = [[P if P is M else arb_mat(M.nrows(), P.ncols()) for P in parts] for M in parts]
    return above(*(beside(*row) for row in rows))


def is_positive_definite(M):
    """A symmetric M is so if its leading block and that block's Schur complement are."""
    if M.nrows() <= 1:
        return M.nrows() == 0 or M[0, 0] > 0  # true only if the whole ball is positive
    one, two = range(M.nrows() // 2), range(M.nrows() // 2, M.nrows())
    P, Q, R = pick(M, one, one), pick(M, one, two), pick(M, two, two)
    return is_positive_definite(P) and is_positive_definite(R - Q.transpose() * P.solve(Q))


def matrix(file, key):
    if key + ".data" not in file:
        return exact(file[key])
    columns, starts = file[key + ".indices"].tolist(), file[key + ".indptr"].tolist()
    M, values = arb_mat(*file[key + ".shape"].tolist()), exact(file[key + ".data"][None])
    for i in range(M.nrows()):
        for k in range(starts[i], starts[i + 1]):
            M[i, columns[k]] += values[0, k]
    return M


def has(file, key):
    return key in file or key + ".data" in file


def system(file, prefix, times):
    """E, A, B, C and D of one system, without its algebraic equations. Its dt joins `times`."""
    A, B, C, D = (matrix(file, prefix + name) for name in "ABCD")
    n, dt = A.nrows(), file[prefix + "dt"].item()
    times += [dt] if n or dt else []
    E = matrix(file, prefix + "E") if has(file, prefix + "E") else identity(n)
    shapes = [(M.nrows(), M.ncols()) for M in (E, A, B, C)]
    require(shapes == [(n, n), (n, n), (n, D.ncols()), (D.nrows(), n)], "The shapes do not fit.")
    r2 = [i for i in range(n) if all(E[i, j] == 0 for j in range(n))]
    c2 = [j for j in range(n) if all(E[i, j] == 0 for i in range(n))]
    r1, c1 = ([i for i in range(n) if i not in zero] for zero in (r2, c2))
    u, y, E = range(D.ncols()), range(D.nrows()), pick(E, r1, c1)
    covered = len(r2) == len(c2) and E.det() != 0 and pick(A, r2, c2).det() != 0
    require(covered, "A singular E is covered only as zero rows and columns, with A22 invertible.")
    X, U = (pick(A, r2, c2).solve(M) for M in (pick(A, r2, c1), pick(B, r2, u)))
    A12, C2 = pick(A, r1, c2), pick(C, y, c2)
    A, B, C = pick(A, r1, c1) - A12 * X, pick(B, r1, u) - A12 * U, pick(C, y, c1) - C2 * X
    return E, A, B, C, D - C2 * U


def model(file, prefix, times):
    """A system, or the loop u = K y + H w, z = F y + J w around several."""
    if prefix + "subsystems" not in file:
        return system(file, prefix, times)
    count = file[prefix + "subsystems"].item()
    parts = [system(file, f"{prefix}subsystem{i}.", times) for i in range(count)]
    E, A, B, C, D = (diagonal(*matrices) for matrices in zip(*parts, strict=True))
    K, H, F = (matrix(file, prefix + name) for name in ("coupling", "inputs", "outputs"))
    J = matrix(file, prefix + "direct") if has(file, prefix + "direct") else 0 * F * D * H
    Yx, Yw = ((identity(D.nrows()) - D * K).solve(M) for M in (C, D * H))
    return E, A + B * K * Yx, B * (K * Yw + H), F * Yx, F * Yw + J


def series(first, second):
    (E1, A1, B1, C1, D1), (E2, A2, B2, C2, D2) = first, second
    A = above(beside(A1, arb_mat(A1.nrows(), A2.ncols())), beside(B2 * C1, A2))
    return diagonal(E1, E2), A, above(B1, B2 * D1), beside(D2 * C1, C2), D2 * D1


def error_system(file, norm):
    """E, A, B, C and D of the error in this norm, and whether time is discrete."""
    times = []
    (E, A, B, C, D), (Er, Ar, Br, Cr, Dr) = (
        model(file, p, times) for p in ("original.", "reduced.")
    )
    error = diagonal(E, Er), diagonal(A, Ar), above(B, Br), beside(C, -Cr), D - Dr
    if norm == "performance":
        error = Er, Ar, Br, Cr, Dr
    if norm == "weighted":
        Wi, Wo = (model(file, p, times) for p in ("input_weight.", "output_weight."))
        error = series(series(Wi, error), Wo)
    periods, discrete = [dt for dt in times if dt is not True], any(times)
    alike = all(dt >= 0 and math.isclose(dt, periods[0], rel_tol=1e-12) for dt in periods)
    require(alike and (all(times) or not discrete), "The sample times differ.")
    E, A, B, C, D = error
    if norm == "hinf-alpha":
        alpha = exact(file["alpha"].reshape(1, 1))[0, 0]
        require(alpha > 0 or not discrete, "alpha is not positive.")
        E, A = (alpha * E, A) if discrete else (E, A - alpha * E)
    return E, A, B, C, D, discrete


def check(file):
    """A sentence that says what the file proves. Raises an error if it proves nothing."""
    digest = hashlib.sha256()
    for key in sorted(set(file) - {"sha256"}):
        digest.update(f"{key}\0{file[key].dtype.str}\0{file[key].shape}\0".encode())
        digest.update(file[key].tobytes())
    require(str(file["sha256"]) == digest.hexdigest(), "The digest does not match.")
    if str(file.get("type")) != "family":
        return check_one(file)
    require(file["lmimor_certificate"].item() == 5, "This version is not covered.")
    count = file["members"].item()
    stored = {key.partition(".")[0] for key in file if "." in key} - {"polytope"}
    require(count == len(stored) > 0, "The number of members is wrong.")
    prefixes = [f"member{i}." for i in range(count)]
    members = [{k[len(p) :]: X for k, X in file.items() if k.startswith(p)} for p in prefixes]
    norms = {(str(each["norm"]), each.get("alpha", np.array(0)).item()) for each in members}
    require(len(norms) == 1, "The members' bounds are not all in one norm.")
    lines = [f"Member {i}. {check_one(each)}" for i, each in enumerate(members)]
    worst = max(each["bound"].item() for each in members)
    return "\n".join([*lines, f"Proven: the bound {worst!r} holds for all {count} members."])


def check_one(file):
    kind, norm = str(file.get("type", "gramian")), str(file.get("norm"))
    has_proof = kind == "bounded-real" or (kind == "gramian" and "bound" in file)
    require(has_proof, f"The type {kind} is not covered.")
    require(file["lmimor_certificate"].item() in (2, 3, 5), "This version is not covered.")
    require("substitute" not in file, "A proof about a substitute is not covered.")
    norms = ("hinf", "linf", "weighted", "hinf-alpha", "performance")
    require(norm in norms, f"The norm {norm} is not covered.")
    require(not any(key.startswith("hidden.") for key in file), "Hidden modes are not covered.")

    ctx.prec = 256 + 2 * file["storage.signs"].size  # each elimination widens the balls
    N, A, B, C, D, discrete = error_system(file, norm)
    stacks = (file[key] for key in ("storage.T", "storage.V"))
    for T, V in zip(*(X if X.ndim == 3 else [X] for X in stacks), strict=True):
        require(T.shape == V.shape == (A.nrows(),) * 2, "T and V do not fit the error system.")
        T, V = exact(T), exact(V)
        N, A, B, C = T * N * V, T * A * V, T * B, C * V
    signs, gamma = file["storage.signs"].tolist(), exact(file["bound"].reshape(1, 1))[0, 0]
    stable = set(signs) <= {1}
    require(stable or (set(signs) <= {1, -1} and norm in ("linf", "weighted")), "Wrong signs.")
    n, m, p = len(signs), D.ncols(), D.nrows()
    S = arb_mat(n, n, [signs[i] * (i == j) for i in range(n) for j in range(n)])
    L, R = (
        (beside(A - N, B), beside(A + N, B)) if discrete else (beside(2 * N, 0 * B), beside(A, B))
    )
    change, Y = L.transpose() * S * R, beside(C, D)
    energy = (change + change.transpose()) / 2 - diagonal(arb_mat(n, n), gamma * identity(m))
    M = above(beside(energy, Y.transpose()), beside(Y, -gamma * identity(p)))
    require(gamma > 0 and is_positive_definite(-M), "The bounded-real inequality does not hold.")
    name = f"{norm} with alpha = {file['alpha']}" if norm == "hinf-alpha" else norm
    remark = "" if stable else " That is its peak over frequency: stability is not proven."
    what = "the reduced model's own H-infinity norm"
    what = what if norm == "performance" else f"the error in the norm {name}"
    return f"Proven: {what} is below {file['bound'].item()!r}.{remark}"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        with np.load(sys.argv[1], allow_pickle=False) as archive:
            print(check(dict(archive)))
    except Exception as failure:  # Whatever goes wrong, nothing is proven.
        sys.exit(f"Not proven. {'No entry ' * isinstance(failure, KeyError)}{failure}")
