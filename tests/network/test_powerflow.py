import numpy as np
import pytest
from scipy import sparse

from cosim.network.grid import Grid
from cosim.network.laws import Laws
from cosim.network.ports import GROUND, Ports
from cosim.network.powerflow import PowerFlowError, solve_power_flow
from cosim.network.topology import Tree


def behind_a_resistor(load_kw):
    """A 1 pu source behind 1/1000 pu, so that v (1 - v) = load_kw / 1000."""
    first = np.zeros(1, np.intp)
    grid = Grid(first, first, first, sparse.csr_array([[1000 + 0j]]), np.array([1000 + 0j]))
    law = Laws.monomial(1, 0)
    return grid, Ports(("load.a",), first, first + GROUND, np.ones(1), np.array([load_kw + 0j]), law, law)


def test_the_high_voltage_root_is_found():
    assert solve_power_flow(*behind_a_resistor(160)) == pytest.approx([0.8], abs=1e-11)


def test_a_load_beyond_the_nose_has_no_solution():
    with pytest.raises(PowerFlowError):
        solve_power_flow(*behind_a_resistor(260))


def test_areas_are_connected_and_as_many_as_asked():
    rng = np.random.default_rng(0)
    child = np.arange(1, 500)
    parent = np.maximum(child - rng.integers(1, 9, 499), 0)
    tree = Tree.spanning(500, parent, child, np.zeros(1, np.intp))
    area = tree.areas(tree.cuts_by_count(np.ones(500), 8))

    assert area.max() == 7 and area[0] == 0
    assert np.sum(area[parent] != area[child]) == 7
    assert np.bincount(area).max() < 3 * 500 / 8
