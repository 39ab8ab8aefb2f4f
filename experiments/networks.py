"""Networks beyond the examples: agents, free bodies, finite-element panels and a rail."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import lmimor
from lmimor.examples import building as building, platoon as platoon, power_grid as power_grid
from lmimor.examples.physical_networks import _laplacian, _ports


def _ring(n):
    return _laplacian(n, [(i, (i + 1) % n) for i in range(n)], 0.3 + 0.1 * np.arange(n) / 3)


def _first_to_last(n):
    return np.eye(1, n) - np.eye(1, n, n - 1)


def consensus(n, *, identical=False, averaging=False):
    """Integrating agents behind three lags, from a push on the first to its lead over the last.

    With `averaging` each agent is stable, and follows the mean of its neighbours.
    """

    def agent(index):
        lags = np.array([4.0, 9.0, 20.0]) * (1 + 0.1 * index * (not identical))
        A = np.diag([0, *-lags]) + np.diag([1, *lags[:2]], 1)
        A[3, 0] = -lags[2] * averaging
        return lmimor.System(A, lags[2] * np.eye(4, 1, -3), np.eye(1, 4), name=f"agent{index}")

    L = _ring(n)
    K = np.eye(n) - L / np.diagonal(L)[:, None] if averaging else -L
    return lmimor.Interconnection(map(agent, range(n)), K, np.eye(n, 1), _first_to_last(n))


def free_structure(n, *, grounded=0.0):
    """Free bodies of three masses, joined at their ends by springs and dampers, with no support.

    From a force on the first body to its distance from the last. Each body takes a force, and gives
    a position and a velocity. `grounded` ties each mass to the ground by an undamped spring.
    """

    def body(index):
        S = _laplacian(3, [(0, 1), (1, 2)], [30.0 + 7 * index, 50.0])
        A = np.block([[np.zeros((3, 3)), np.eye(3)], [-S - grounded * np.eye(3), -0.05 * S]])
        return lmimor.System(A, np.eye(6, 1, -3), np.eye(6)[[0, 3]], name=f"body{index}")

    K, F = np.kron(-_ring(n), [[3, 1]]), np.kron(_first_to_last(n), [[1, 0]])
    return lmimor.Interconnection(map(body, range(n)), K, np.eye(n, 1), F)


def _bar(nodes, length):
    """Stiffness and consistent mass of a free line of linear elements."""
    h, ends = length / (nodes - 1), np.r_[1.0, np.full(nodes - 2, 2.0), 1.0]
    off = sp.diags_array([np.ones(nodes - 1)] * 2, offsets=[-1, 1])
    return (sp.diags_array(ends) - off) / h, (2 * sp.diags_array(ends) + off) * h / 6


def _panel(nx, ny, length, name):
    """A membrane of bilinear elements, clamped on the left, with about 1% damping: 2 nx ny states.

    Ports: force and displacement at two points of the left edge, two of the right, and one inside.
    """
    (Kx, Mx), (Ky, My) = _bar(nx + 1, length), _bar(ny, 0.6)
    Kx, Mx = (X.tocsr()[1:, 1:] for X in (Kx, Mx))
    K, M = sp.kron(Kx, My) + sp.kron(Mx, Ky), sp.kron(Mx, My)
    n, one = nx * ny, sp.eye_array(nx * ny)
    points = [(0, ny // 5), (0, ny - 2), (nx - 1, ny // 5), (nx - 1, ny - 2), (nx // 2, ny // 3)]
    P = np.zeros((n, 5))
    P[[i * ny + j for i, j in points], range(5)] = 1
    A = sp.block_array([[None, one], [-K, -(0.04 * M + 0.004 * K)]], format="csc")
    E = sp.block_diag([one, M], format="csc")
    return lmimor.System(A, np.vstack([0 * P, P]), np.hstack([P.T, 0 * P.T]), E=E, name=name)


def substructures(meshes=((25, 10),) * 3, *, spring=2.0):
    """Three finite-element panels, clamped on the left. Two springs join each to the next.

    From a force inside the first to the displacement inside the last.
    """
    panels = [
        _panel(*mesh, length, f"panel{i}")
        for i, (mesh, length) in enumerate(zip(meshes, (1.0, 1.3, 0.8), strict=True))
    ]
    K = -_laplacian(15, [(2, 7), (3, 8), (7, 12), (8, 13)], spring)
    return lmimor.Interconnection(panels, K, _ports(3, 5, 4, [0]), _ports(3, 5, 4, [2]).T)


def rail_loop(path, *, order=16):
    """The Oberwolfach steel rail, scaled to unit gain, under an LQG controller of `order` states.

    The controller is designed on a balanced truncation. From input disturbances to the outputs.
    """
    rail = lmimor.load(path, dt=0)
    gain = la.norm(rail.C @ splu(sp.csc_array(rail.A)).solve(rail.B), 2)
    plant = rail.replace(C=rail.C / gain, name="plant")
    small = lmimor.reduce(plant, order, method="balanced", gramians="adi", certify=False).model
    a, b, c = small.A, small.B, small.C
    F = 25 * b.T @ la.solve_continuous_are(a, b, c.T @ c, np.eye(b.shape[1]) / 25)
    L = 25 * la.solve_continuous_are(a.T, c.T, b @ b.T, np.eye(len(c)) / 25) @ c.T
    return lmimor.feedback(plant, lmimor.System(a - b @ F - L @ c, L, F, name="controller"))
