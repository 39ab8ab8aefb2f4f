"""Proper models of index 2 and 3, with equivalents that have no constraints."""

import numpy as np
import scipy.linalg as la

import lmimor


def _springs(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def chain(masses, ties):
    """Index 3: damped masses with `ties` q = 0; force on and position of the first."""
    (k, n), zeros = np.shape(ties), np.zeros
    K, G, M, first = _springs(n), np.array(ties), np.diag(masses), np.eye(n)[0]
    A = np.block([[zeros((n, n)), np.eye(n), zeros((n, k))], [-K, -K, G.T], [G, zeros((k, n + k))]])
    unit = np.eye(2 * n + k)
    whole = lmimor.System(A, unit[n], unit[0], E=la.block_diag(np.eye(n), M, zeros((k, k))))
    N = la.null_space(G)
    K, force = (la.solve(N.T @ M @ N, N.T @ X) for X in (K @ N, first))
    A = np.block([[0 * K, np.eye(n - k)], [-K, -K]])
    return whole, lmimor.System(A, np.r_[0 * force, force], np.r_[N[0], 0 * force])


def random_chain(rng):
    return chain(rng.uniform(1, 9, 6), [[1, 0, 0, 0, 0, -1], [0, 0, *rng.uniform(1, 2, 2), 0, 0]])


def flow(rng, n=9, k=3):
    """Index 2, like Stokes flow: diffusion under constraints that a pressure enforces."""
    L, (b, c) = -(n**2) * _springs(n), rng.standard_normal((2, n))
    G = sum(rng.uniform(0.5, 2, (k, 1)) * np.eye(n, k=j)[: 2 * k : 2] for j in range(3))
    A, E = np.block([[L, G.T], [G, np.zeros((k, k))]]), np.diag([1] * n + [0] * k)
    N = la.null_space(G)
    whole = lmimor.System(A, np.pad(b, (0, k)), np.pad(c, (0, k)), E=E)
    return whole, lmimor.System(N.T @ L @ N, N.T @ b, c @ N)


def circuit(rng, n=3):
    """Index 2: an RLC line in farads and henries, with a voltage source across a capacitor."""
    links = np.eye(n, n + 1) - np.eye(n, n + 1, k=1)
    inner = np.block([[-1e-3 * np.eye(n + 1), -links.T], [links, -5 * np.eye(n)]])
    stores = np.r_[1e-12 * rng.uniform(1, 3, n + 1), 1e-9 * rng.uniform(1, 3, n)]
    A, unit = np.pad(inner, (0, 1)), np.eye(2 * n + 2)
    A[0, -1], A[-1, 0] = 1, -1
    whole = lmimor.System(A, unit[-1], unit[n], E=np.diag([*stores, 0]))
    rates = inner[1:] / stores[1:, None]
    return whole, lmimor.System(rates[:, 1:], rates[:, 0], unit[n, 1:-1])
