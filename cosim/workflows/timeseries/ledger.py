"""The running account of stored energy, energy shed and operations made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cosim.dispatch.resources.base import Resource
from cosim.dispatch.resources.capacitor import SwitchedBank
from cosim.dispatch.resources.demand_response import FlexibleLoad
from cosim.dispatch.resources.regulator import TapChanger
from cosim.dispatch.resources.storage import Battery
from cosim.dispatch.setpoints import Setpoint, by_resource
from cosim.opendss.replay_edits import BankStates
from cosim.workflows.timeseries.ties import battery_of, most_operations

_SLACK = 1e-4  # of a capacity or a budget; a table's rounding adds up over the steps


@dataclass
class Ledger:
    """By resource. What is shed and the operations are those of `day`."""

    day: int = -1
    stored_kwh: dict[str, float] = field(default_factory=dict)
    shed_kwh: dict[str, float] = field(default_factory=dict)
    positions: dict[str, float] = field(default_factory=dict)
    operations: dict[str, int] = field(default_factory=dict)

    def turn_to(self, day: int) -> bool:
        """Whether it is a new one."""
        is_new, self.day = day != self.day, day
        if is_new:
            self.shed_kwh, self.operations = {}, {}
        return is_new

    def position_of(self, unit: Resource) -> float:
        """Until it is first dispatched, it stands where the base case has it."""
        return self.positions.setdefault(unit.name, _position(unit, unit.base_setpoints()))

    def line_up(self, unit: Resource, resources: Sequence[Resource]) -> tuple[float, int]:
        """Its position, and its operations today. A gang's leader answers for the moves that bring the others to it."""
        start = self.position_of(unit)
        gang = [it for it in resources if isinstance(it, TapChanger) and it.leader.name == unit.element]
        apart = max((round(abs(self.position_of(other) - start)) for other in gang), default=0)
        self.operations[unit.name] = self.operations.get(unit.name, 0) + apart
        return start, self.operations[unit.name]

    def enter(self, resources: Mapping[str, Resource], setpoints: Sequence[Setpoint], hours: float) -> list[str]:
        """Enters one step, and returns the limits over time that it breaks. With no row, it is as in the base case."""
        rows, breaches = by_resource(setpoints), []
        for name, unit in resources.items():
            if isinstance(unit, Battery) and unit.kwh:
                breaches += self._store(unit, unit.delivered_kw(rows.get(name) or unit.base_setpoints()), hours)
            elif isinstance(unit, FlexibleLoad) and unit.max_kwh_per_day is not None and name in rows:
                breaches += self._shed(name, unit.curtailed_kw(rows[name]) * hours, unit.max_kwh_per_day)
            elif (most := most_operations(unit)) is not None:
                breaches += self._move(unit, _position(unit, rows.get(name) or unit.base_setpoints()), most)
        return breaches

    def _store(self, unit: Battery, p_kw: float, hours: float) -> list[str]:
        before = self.stored_kwh.get(unit.name, unit.initial_soc * unit.kwh)
        drain_kw = battery_of(unit).drain_kw(p_kw) if p_kw else 0.0  # told to make 0 kW, OpenDSS's battery idles
        self.stored_kwh[unit.name] = before - drain_kw * hours
        soc = self.stored_kwh[unit.name] / unit.kwh
        if drain_kw > 1e-3 and soc < unit.min_soc - _SLACK:
            return [f"{unit.name}: its state of charge falls to {soc:.2%}, below its lowest, {unit.min_soc:.2%}"]
        if drain_kw < -1e-3 and soc > unit.max_soc + _SLACK:
            return [f"{unit.name}: its state of charge rises to {soc:.2%}, above its highest, {unit.max_soc:.2%}"]
        return []

    def _shed(self, name: str, kwh: float, budget_kwh: float) -> list[str]:
        total = self.shed_kwh[name] = self.shed_kwh.get(name, 0.0) + kwh
        beyond = kwh > 0 and total > budget_kwh * (1 + _SLACK) + 1e-3
        return [f"{name}: it has shed {total:.6g} kWh this day, above its budget, {budget_kwh:g}"] * beyond

    def _move(self, unit: Resource, position: float, most: int) -> list[str]:
        moves = round(abs(position - self.position_of(unit)))
        self.positions[unit.name] = position
        total = self.operations[unit.name] = self.operations.get(unit.name, 0) + moves
        beyond = moves > 0 and total > most
        return [f"{unit.name}: it has made {total} operations this day, above its limit, {most}"] * beyond


def _position(unit: Resource, rows: Sequence[Setpoint]) -> float:
    if not isinstance(unit, SwitchedBank):
        return rows[0].tap
    return float(sum(sum(edit.states) for edit in unit.edits(rows) if isinstance(edit, BankStates)))
