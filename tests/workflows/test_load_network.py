from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.opendss.engine import Engine

CASES = Path(__file__).parents[2] / "validation" / "cases"
CASE = CASES / "transformer_delta_delta.dss"


@pytest.fixture(scope="module")
def network():
    return cosim.load_network(CASE)


def volts_in_opendss(*commands):
    with Engine.open(CASE, commands) as engine:
        return np.array(engine.dss.Circuit.AllBusVolts()).view(complex)


def test_the_admittance_is_opendss_s_own_without_its_loads(network):
    with Engine.open(CASE, ["Disable Load.*", "Disable Generator.*"]) as engine:
        names = [name.lower() for name in engine.dss.Circuit.YNodeOrder()]
        siemens = np.array(engine.dss.Circuit.SystemY()).view(complex).reshape(len(names), -1)
    order = [names.index(f"{bus}.{node}") for (bus, _), node in network.state["node"].items()]
    assert network.admittance().to_numpy() == pytest.approx(siemens[np.ix_(order, order)], rel=1e-10)


def test_the_impedance_at_the_source_is_its_short_circuit_impedance():
    z = cosim.load_network(CASES / "common" / "trunk.dss").impedance("head")
    positive_sequence = z.loc[("head", "a"), ("head", "a")] - z.loc[("head", "a"), ("head", "b")]
    assert abs(positive_sequence) == pytest.approx(12.47**2 / 200, rel=1e-4)


def test_the_state_obeys_both_matrices(network):
    state = network.state
    amperes = (state["source_a"] + state["injected_a"]).to_numpy()
    assert state["volts"].to_numpy() == pytest.approx(volts_in_opendss(), rel=1e-12)
    assert network.sparse_admittance @ state["volts"].to_numpy() == pytest.approx(amperes, abs=1e-5)
    assert network.impedance().to_numpy() @ amperes == pytest.approx(state["volts"].to_numpy(), rel=1e-6)
    assert state.loc["mid", "p_kw"].to_dict() == pytest.approx({"a": -200, "b": -200, "c": -200})


def test_some_buses_are_a_block_of_the_whole(network):
    part = network.impedance(["END", "m*"])
    assert list(part.index.unique("bus")) == ["end", "mid"]
    assert part.to_numpy() == pytest.approx(network.impedance().loc[part.index, part.columns].to_numpy())


def test_our_power_flow_gives_what_opendss_gives_for_the_same_change(network):
    state = network.power_flow({("end", "b"): 150 + 40j, ("B", "ca"): -30}, load_scale=0.7)
    expected = volts_in_opendss(
        "Set LoadMult=0.7",
        "New Generator.one bus1=end.2 phases=1 kv=7.2 kw=150 kvar=40",
        "New Load.two bus1=b.3.1 phases=1 kv=4.16 kw=30 kvar=0 status=fixed",
    )
    assert state["volts"].to_numpy() == pytest.approx(expected, rel=1e-7)
    assert network.model_error_pu < 1e-7


def test_labels_are_unique_where_a_bus_has_two_conductors_of_a_phase():
    state = cosim.load_network(CASES / "booster.dss").state
    assert sorted(state.loc["a"].index) == ["a", "a4"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda network: network.impedance("ned"), "end"),
        (lambda network: network.power_flow({("b", "a"): 1}), "It takes ab"),
        (lambda network: network.power_flow({("ned", "a"): 1}), "end"),
        (lambda network: network.power_flow({("end", "a"): -1e7}), "did not converge"),
        (lambda network: network.power_flow(load_scale=float("nan")), "finite"),
    ],
)
def test_bad_requests_say_why(network, call, words):
    with pytest.raises(cosim.InputError, match=words):
        call(network)
