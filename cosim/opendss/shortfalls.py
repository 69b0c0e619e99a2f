"""What the model only approximates. Each sentence starts with the name of its element."""

from collections.abc import Iterator

import numpy as np

from cosim.arrays import Complexes, Flags
from cosim.opendss import device_laws
from cosim.opendss.circuit import Circuit
from cosim.opendss.devices import Devices, Loads, Machines
from cosim.opendss.passive import CONVERTERS

_POWER_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol", "upfccontrol")
_PRESENT_POWER = "it is taken at its present power."
_HIGHEST_CUTOFF_PU = 0.85  # the engine's curve is a step to 1e-13 from 0.03 pu away
_AGREES = 1e-6


def not_modelled(circuit: Circuit, nominal_kva: dict[str, Complexes], volts: Complexes) -> tuple[str, ...]:
    """One sentence for an element: the first reason found."""
    found: dict[str, str] = {}
    for kind, group in circuit.devices.items():
        for chosen, reason in _device_reasons(group, circuit.floating[kind], nominal_kva[kind], volts):
            for device in np.flatnonzero(chosen):
                found.setdefault(group.names[device], reason)
    for kind in CONVERTERS:
        names = circuit.passive.batches[kind].names
        found |= {
            f"{kind}.{name}": "has no law here: it is taken as a source of its present current." for name in names
        }
    for kind in () if circuit.engine.controls_are_off else _POWER_CONTROLS:
        names = circuit.engine.native.batch(kind).enabled().names
        found |= {f"{kind}.{name}": "is not followed: what it controls keeps its base-case output." for name in names}
    return tuple(f"{name.lower()} {reason}" for name, reason in found.items())


def _device_reasons(
    group: Devices, floating: Flags, nominal_kva: Complexes, volts: Complexes
) -> Iterator[tuple[Flags, str]]:
    if not len(group):
        return
    m = group.relative_voltage(volts)
    live = _any_port(group, m > 0)
    for chosen, reason in _known_reasons(group):
        yield chosen & live, reason
    # Far below its lowest band edge, any device is an impedance.
    is_impedance = (group.model == device_laws.CONSTANT_Z)[group.device] | (m < group.p_law.edges[:, 0] / 2)
    yield (
        _any_port(group, floating & ~is_impedance),
        "has a conductor that no line or winding holds: it is taken as its present impedance.",
    )
    yield _differs(group, nominal_kva, volts), "draws a current in OpenDSS that its model here does not give."


def _known_reasons(group: Devices) -> Iterator[tuple[Flags, str]]:
    batch, model = group.batch, group.model
    if isinstance(group, Machines):
        yield np.ones(len(group), bool), f"has no law here: {_PRESENT_POWER}"
    elif isinstance(group, Loads):
        yield group.zipv[:, 6] > _HIGHEST_CUTOFF_PU, "drops out along a curve (ZIPV's cutoff) that is taken as a step."
    elif group.kind == "generator":
        yield model == 3, f"holds its voltage (model 3): {_PRESENT_POWER}"
        yield model == 6, f"has a user-written model: {_PRESENT_POWER}"
        yield (model == 7) & _is_balanced(group), "balances its currents: it is taken to balance its power."
    else:
        yield model == 3, f"has a user-written model: {_PRESENT_POWER}"
        yield batch.flags("ControlMode"), f"forms the grid (ControlMode=GFM): {_PRESENT_POWER}"
        yield (model == 1) & _is_balanced(group), "balances its currents: it is taken to balance its power."


def _is_balanced(group: Devices) -> Flags:
    return np.asarray(group.batch.flags("Balanced") & (group.phases == 3))


def _any_port(group: Devices, chosen: Flags) -> Flags:
    return np.bincount(group.device, chosen, len(group)) > 0


def _differs(group: Devices, nominal_kva: Complexes, volts: Complexes) -> Flags:
    """The last line of defence: each conductor's current against the engine's."""
    through = group.admittance_s(nominal_kva, volts) * (volts[group.plus] - volts[group.minus])
    ours = np.zeros(len(group.node) + 1, complex)
    np.add.at(ours, group.plus_conductor, through)
    np.subtract.at(ours, group.minus_conductor, through)
    error = np.abs(ours[:-1] - group.batch.currents_a()) * np.abs(volts[group.node]) / 1e3
    size_kva = np.bincount(group.device, np.abs(nominal_kva), len(group))
    return np.asarray(np.maximum.reduceat(error, group.first[:-1]) > _AGREES * (size_kva + 1))
