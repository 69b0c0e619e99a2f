"""Regulators: a transformer's tap as a whole-number decision."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cosim import study
from cosim.dispatch.draft import Draft, Label
from cosim.dispatch.resources.base import Resource, Site, Value, bare_name
from cosim.dispatch.setpoints import Excess, Setpoint, excess
from cosim.errors import InputError
from cosim.network.equipment import Regulator, TapPhase
from cosim.opendss.regulators import read_regulator
from cosim.opendss.replay_edits import Disabled, Edit, TapRatio
from cosim.opendss.replay_meter import Observed
from cosim.opf.problem import Tap
from cosim.study import match_names


def tap_position(unit: Regulator, tap_pu: float) -> float:
    """Steps from the middle of the range, as OpenDSS counts them. A script can leave a tap between two."""
    position = (tap_pu - (unit.min_tap + unit.max_tap) / 2) / unit.tap_step if unit.tap_step else 0.0
    return float(round(position)) if abs(position - round(position)) < 1e-6 else round(position, 9)


def tap_ratio(unit: Regulator, position: float) -> float:
    return round((unit.min_tap + unit.max_tap) / 2 + position * unit.tap_step, 12)


@dataclass(frozen=True, kw_only=True)
class TapChanger(Resource):
    """The decision is leader.tap / tap - 1. Ganged units have one leader, and so one decision."""

    quantities = ("tap",)
    is_customer = False

    unit: Regulator
    leader: Regulator
    positions: tuple[float, ...]  # ascending
    max_operations_per_day: int | None = None

    def decision_at(self, position: float) -> float:
        return self.leader.tap / tap_ratio(self.unit, position) - 1

    def position_at(self, decision: float) -> float:
        wanted = tap_position(self.unit, self.leader.tap / (1 + decision))
        return min(self.positions, key=lambda position: abs(position - wanted))

    def declare(self, draft: Draft) -> None:
        label = Label(self.name, "", "tap")
        if self.leader.name not in draft.gangs:
            levels = np.array([self.decision_at(position) for position in self.positions])
            draft.gangs[self.leader.name] = draft.choose(label, np.where(abs(levels) < 1e-11, 0, levels).tolist(), 0.0)
        decision = draft.index[label] = draft.gangs[self.leader.name]
        for phase in self.unit.phases:
            admittance = _retapped(phase, self.unit.tap / self.leader.tap, draft)
            draft.taps.append(Tap(decision, phase.plus, phase.minus, phase.windings, admittance))

    def setpoints(self, value: Value) -> list[Setpoint]:
        return [Setpoint(self.name, tap=self.position_at(value("", "tap")))]

    def base_setpoints(self) -> list[Setpoint]:
        return [Setpoint(self.name, tap=tap_position(self.unit, self.unit.tap))]

    def edits(self, rows: Sequence[Setpoint]) -> list[Edit]:
        unit = self.unit
        return [*map(Disabled, unit.controls), TapRatio(unit.name, unit.winding, tap_ratio(unit, rows[0].tap))]

    def observe(self, observed: Observed) -> list[Setpoint]:
        return [Setpoint(self.name, tap=tap_position(self.unit, observed.tap_pu(self.unit)))]

    def out_of_range(self, rows: Sequence[Setpoint]) -> list[Excess]:
        return excess(rows[0], "tap", rows[0].tap, self.positions[0], self.positions[-1])

    def ranges(self, phases: str) -> dict[str, float]:
        return {"tap_min": self.positions[0], "tap_max": self.positions[-1]}

    def extras(self, row: Setpoint) -> dict[str, float]:
        return {"tap_pu": tap_ratio(self.unit, row.tap)}

    def objection(self, row: Setpoint) -> str | None:
        unit = self.unit
        if row.tap != round(row.tap) and abs(row.tap - tap_position(unit, unit.tap)) > 1e-3:
            ratio = unit.min_tap <= row.tap <= unit.max_tap
            hint = f"; a ratio of {row.tap:g} is position {tap_position(unit, row.tap):g}" if ratio else ""
            return f"tap is a whole number of steps from the middle of the range, not {row.tap:g}{hint}"
        if not unit.min_tap - 1e-9 <= tap_ratio(unit, row.tap) <= unit.max_tap + 1e-9 and row.tap not in self.positions:
            reach = math.floor(tap_position(unit, unit.max_tap))
            return f"it has no tap {row.tap:g}. Give a position from {-reach} to {reach}"
        return None


def _retapped(phase: TapPhase, scale: float, draft: Draft) -> np.ndarray:
    """The windings' admittance with this one's turns divided by `scale`. The draft's grid is changed to match."""
    if scale == 1:
        return phase.winding_admittance
    scales = np.where((phase.windings == (phase.plus, phase.minus)).all(axis=1), scale, 1.0)
    admittance = phase.winding_admittance * np.outer(scales, scales)
    change = np.kron(admittance - phase.winding_admittance, [[1, -1], [-1, 1]])
    draft.add_admittance(phase.windings.ravel(), change)
    return admittance


def find(entry: study.Regulator, site: Site, where: str) -> Iterator[Resource]:
    units = _match(entry.name, site, f"{where}.name")
    for unit in units:
        if not unit.phases and site.feeder.buses.energised[unit.bus]:
            raise InputError(f"{where}: the taps of {unit.name} cannot be modelled exactly. Leave it out.")
    units = [unit for unit in units if site.is_live(unit.name, unit.phases)]
    if entry.ganged and len({(unit.min_tap, unit.max_tap, unit.tap_step) for unit in units}) > 1:
        raise InputError(f"{where}.ganged: these regulators have different taps. Give each kind an entry of its own.")
    node = site.feeder.grid.conductor_node
    for unit in units:
        leader = units[0] if entry.ganged else unit
        yield TapChanger(
            name=f"regulator.{bare_name(unit.name)}",
            element=unit.name,
            bus=unit.bus,
            phase_labels=site.labels((node[phase.plus], node[phase.minus]) for phase in unit.phases),
            unit=unit,
            leader=leader,
            positions=_positions(entry, leader, where),
            max_operations_per_day=entry.max_operations_per_day,
        )


def _positions(entry: study.Regulator, unit: Regulator, where: str) -> tuple[float, ...]:
    reach = math.floor(tap_position(unit, unit.max_tap))
    low, high = entry.taps or (-math.inf, math.inf)
    # Where the script left the tap is a choice too, so that the base case is never out of reach.
    choices = {*map(float, range(-reach, reach + 1)), tap_position(unit, unit.tap)}
    positions = tuple(sorted(position for position in choices if low <= position <= high))
    if not positions:
        raise InputError(f"{where}.taps: {unit.name} has taps from {-reach} to {reach}. Choose within these.")
    return positions


def _match(patterns: Sequence[str], site: Site, where: str) -> list[Regulator]:
    """By the name of a regulator's transformer, its control or its bank. Any other transformer needs its exact name."""
    feeder = site.feeder
    units = {unit.name: unit for unit in feeder.equipment.regulators}
    aliases = [(bare_name(name), unit) for unit in units.values() for name in (unit.name, *unit.controls)]
    aliases += [(unit.bank, unit) for unit in units.values() if unit.bank]
    names = list(dict.fromkeys(name for name, _ in aliases))
    found: dict[str, Regulator] = {}
    for pattern in patterns:
        pattern = pattern.removeprefix("regulator.").removeprefix("transformer.").removeprefix("regcontrol.")
        element = f"transformer.{pattern}"
        if element in feeder.elements.index:
            found[element] = units.get(element) or read_regulator(site.engine, feeder, element)
            continue
        known = names or [bare_name(name) for name in feeder.elements.names if name.startswith("transformer.")]
        for name in (known[k] for k in match_names(pattern, known, "regulator", where)):
            if names:
                found |= {unit.name: unit for alias, unit in aliases if alias == name}
            else:
                found[f"transformer.{name}"] = read_regulator(site.engine, feeder, f"transformer.{name}")
    return list(found.values())
