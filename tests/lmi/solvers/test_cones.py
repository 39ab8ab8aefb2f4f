from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse.csgraph import connected_components

from lmimor.arrays import dense
from lmimor.lmi.definite import holds_strictly
from lmimor.lmi.program import SolverSettings
from lmimor.lmi.solvers import ProgramSize, solve
from lmimor.lmi.solvers.chordal import clique_tree
from lmimor.lmi.solvers.cones import split_into_cones
from lmimor.lmi.solvers.native import solve_native
from lmimor.lmi.structure import Structure
from tests.lmi.programs import by_hand, chain, mask, network, program_of

# Blocks, edges, and the number of blocks in the largest clique.
GRAPHS = {
    "chain": ((2, 1, 2, 1), chain(4), 2),
    "ring": ((1, 2, 1, 1, 1), (*chain(5), (0, 4)), 3),
    "grid": ((1,) * 6, ((0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)), 3),
    "star": ((2, 1, 1, 1), ((0, 1), (0, 2), (0, 3)), 2),
    "disconnected": ((1, 2, 1, 1, 1), ((0, 1), (3, 4)), 2),
    "empty blocks": ((0, 2, 1, 0, 2, 0), chain(5), 2),
}
graphs = pytest.mark.parametrize(("blocks", "edges", "width"), GRAPHS.values(), ids=GRAPHS)


def checked_cliques(count, edges):
    tree = clique_tree(count, edges)
    cliques = list(map(set, tree.cliques))
    assert all({i, j} <= cliques[tree.home[min(i, j, key=tree.rank.__getitem__)]] for i, j in edges)
    assert not any(a <= b or b <= a for a, b in combinations(cliques, 2))
    joined = mask((1,) * len(cliques), tree.links)
    assert connected_components(joined)[0] == len(cliques) - len(tree.links)
    for node in range(count):
        holders = [node in clique for clique in cliques]
        assert connected_components(joined[np.ix_(holders, holders)])[0] == 1
    return cliques


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=40))
def test_any_graph_gets_a_clique_tree(edges):
    checked_cliques(12, edges)


@graphs
def test_cliques_are_small_and_the_cones_add_up_to_the_matrix(blocks, edges, width):
    assert max(map(len, checked_cliques(len(blocks), edges))) == width
    program = program_of(Structure("extended", blocks, edges), *network(0, blocks, edges), margin=1)
    cones = split_into_cones(program)
    assert len(cones) > 1
    x = np.random.default_rng(0).standard_normal(cones[0].matrix.shape[1])
    total = np.zeros((program.inequality.size,) * 2)
    for cone in cones:
        entries = cone.matrix @ x + cone.constant + cone.identity
        total[np.ix_(cone.rows, cone.rows)] += entries.reshape(len(cone.rows), -1)
    M = program.inequality.evaluate(program.values(x[: program.count], sparse=True))
    np.testing.assert_allclose(total, dense(M), atol=1e-12)


@pytest.fixture(params=["native", "native on cliques", "clarabel"])
def solver(request, monkeypatch):
    monkeypatch.setattr(ProgramSize, "splits", request.param == "native on cliques")
    return request.param.split()[0]


@graphs
def test_tied_block_is_eliminated_last_on_cliques(blocks, edges, width):
    structure = Structure("extended", blocks, edges, kept=tuple(size // 2 for size in blocks))
    program = program_of(structure, *network(1, blocks, edges, 0.02))
    whole, split = (solve_native(program, SolverSettings(split=each)) for each in (False, True))
    assert split.statistics.status == "optimal"
    assert split.statistics.objective == pytest.approx(whole.statistics.objective, rel=1e-6)
    assert holds_strictly(program.inequality, split.values)


@pytest.mark.slow
@graphs
def test_splitting_keeps_optimum_and_verdict(solver, blocks, edges, width):
    structure, settings = Structure("extended", blocks, edges), SolverSettings(solver)
    weak, strong = (network(1, blocks, edges, strength) for strength in (0.02, 5))
    [found] = solve(program_of(structure, *weak), structure.size(), settings)
    assert found.statistics.objective == pytest.approx(by_hand(structure, *weak), rel=1e-5)
    [refuted] = solve(program_of(structure, *strong), structure.size(), settings)
    assert (refuted.statistics.status, refuted.values) == ("infeasible", None)


def test_a_stable_network_can_be_infeasible(solver):
    A = np.diag([1.2, -0.5, 0.1, 0.1]) + np.diag([1, 0.01, 0.01], 1) + np.diag([-0.8, 0, 0], -1)
    assert abs(np.linalg.eigvals(A)).max() < 1
    structure = Structure("extended", (1,) * 4, chain(4))
    assert by_hand(structure, A, np.eye(4)) == np.inf
    [found] = solve(program_of(structure, A, np.eye(4)), structure.size(), SolverSettings(solver))
    assert found.statistics.status == "infeasible"
