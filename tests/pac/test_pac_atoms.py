from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from pac_programs import ladder
from scipy.optimize import nnls
from scipy.sparse.csgraph import shortest_path

from cosim.convex.program import TETRAHEDRON
from cosim.pac.atoms import atomise
from cosim.pac.options import PacOptions
from cosim.pac.sets import Sets
from cosim.pac.solver import Pac, PlainPac


def test_every_row_reads_only_its_own_atom():
    atoms = atomise(ladder(loops=2))
    for rows in (atoms.squares, atoms.equalities, atoms.set_rows):
        row, column = rows.matrix.nonzero()
        assert np.array_equal(rows.atom[row], atoms.variable_atom[column])


def test_with_equal_copies_the_atoms_state_the_program():
    program = ladder(loops=2)
    atoms, z = atomise(program), np.random.default_rng(0).normal(size=len(program.linear))
    a = z[atoms.origin]
    assert atoms.objective(a) + atoms.constant == pytest.approx(program.objective(z))
    assert atoms.equalities.at(a) == pytest.approx(program.equalities.at(z))
    assert atoms.set_rows.at(a)[atoms.set_origin >= 0] == pytest.approx(program.sets.at(z))


def test_a_share_holds_nothing_of_other_atoms():
    atoms = atomise(ladder())
    chosen = np.arange(12) % 3 == 1
    share, rest = atoms.only(chosen), atoms.only(~chosen)
    assert set(share.variable_atom) == set(share.ends.atom) == {1, 4, 7, 10}
    assert share.equalities.matrix.nnz + rest.equalities.matrix.nnz == atoms.equalities.matrix.nnz
    assert np.array_equal(share.variable_atom[share.ends.variable], share.ends.atom)


@pytest.mark.parametrize("solver", [Pac, PlainPac])
@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_news_travels_only_from_neighbour_to_neighbour(solver, iterations):
    """Change one atom's cost. An atom more links away than there have been rounds cannot have heard of it."""
    program = ladder(buses=40)
    changed = replace(program, linear=program.linear + 0.01 * (program.variable_atom == 39))
    solve = solver(PacOptions(max_iterations=iterations, acceleration_memory=0, rho=0.1))
    one, other = solve(program), solve(changed)
    ends = atomise(program).ends
    hops = shortest_path(sp.csr_array((np.ones(len(ends)), (ends.atom, ends.neighbour))), unweighted=True, indices=39)
    heard = hops[program.variable_atom[one.z != other.z]]
    assert heard.max() <= one.counts["rounds"] + one.counts["tuning_rounds"] < hops.max()
    assert (heard.max() > 0) == (iterations > 1)


def test_envelope_projection_is_the_nearest_mix_of_the_corners():
    points = np.random.default_rng(1).normal(size=(300, 3)) * np.repeat([0.3, 1, 5], 100)[:, None]
    projected = Sets(np.zeros(0), np.zeros(0), len(points), 0).project(points.ravel()).reshape(-1, 3)
    for point, found in zip(points, projected, strict=True):
        shares, _ = nnls(np.vstack([TETRAHEDRON.T, np.full(4, 1e5)]), np.append(point, 1e5))
        assert found == pytest.approx(shares @ TETRAHEDRON, abs=1e-6)


def test_interval_and_cone_projections():
    sets = Sets(np.array([-np.inf, 0.0]), np.array([1.0, np.inf]), 0, 4)
    values = np.array([3, -2, 6, 3, 4, -6, 3, 4, 1, 3, 4, -1, 0, 0], float)
    assert sets.project(values) == pytest.approx([1, 0, 6, 3, 4, 0, 0, 0, 3, 1.8, 2.4, 0, 0, 0])
