"""Capacitors: the real bank, switched in steps, or the paper's source of any kvar up to the rating."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from cosim import study
from cosim.dispatch.draft import CONSTANT_IMPEDANCE, Draft, End, Label
from cosim.dispatch.resources.base import Resource, Site, Value
from cosim.dispatch.resources.injector import Injector
from cosim.dispatch.resources.wiring import Wiring
from cosim.dispatch.setpoints import Excess, Setpoint, given
from cosim.errors import InputError
from cosim.network.equipment import Capacitor
from cosim.network.feeder import Feeder
from cosim.network.ports import GROUND
from cosim.opendss.replay_edits import BankStates, Disabled, Edit
from cosim.opendss.replay_meter import Observed

_TRACE = 1e-10  # of a bank with a floating star point stays in the grid, to give that node a voltage


def _switch(bank: Capacitor, states: Sequence[int]) -> list[Edit]:
    return [*map(Disabled, bank.controls), BankStates(bank.name, tuple(states), bool(bank.controls))]


@dataclass(frozen=True, kw_only=True)
class VarSource(Injector):
    generates = False

    bank: Capacitor
    left_in_grid: float

    def declare(self, draft: Draft) -> None:
        draft.scale_element(self.bank.element, self.left_in_grid)
        super().declare(draft)

    def _retire(self) -> list[Edit]:
        return _switch(self.bank, [0] * len(self.bank.states))


@dataclass(frozen=True, kw_only=True)
class SwitchedBank(Resource):
    """The decision is the rated kvar in service. Steps come on in order, those of the base case first."""

    quantities = ("step", "q_kvar")

    bank: Capacitor
    ends: tuple[End, ...]
    kva_per_kvar: complex  # what each end draws at rated voltage
    left_in_grid: float
    max_operations_per_day: int | None = None

    @property
    def order(self) -> list[int]:
        return sorted(range(len(self.bank.states)), key=lambda step: not self.bank.states[step])

    @property
    def levels(self) -> list[float]:
        """The decision's value with 0, 1, 2 ... steps in service."""
        return list(accumulate((self.bank.step_kvar[step] for step in self.order), initial=0.0))

    def declare(self, draft: Draft) -> None:
        draft.scale_element(self.bank.element, self.left_in_grid)
        kvar = draft.choose(Label(self.name, "", "step"), self.levels, self.levels[sum(self.bank.states)])
        for end in self.ends:
            draft.draw(draft.add_port(self.name, end, CONSTANT_IMPEDANCE, self.bank.rated_pu), kvar, self.kva_per_kvar)

    def setpoints(self, value: Value) -> list[Setpoint]:
        return [self._row(self._nearest(value("", "step")))]

    def base_setpoints(self) -> list[Setpoint]:
        return [self._row(sum(self.bank.states))]

    def edits(self, rows: Sequence[Setpoint]) -> list[Edit]:
        row = rows[0]
        on = self.order[: int(row.step) if given(row.step) else self._nearest(row.q_kvar)]
        return _switch(self.bank, [int(step in on) for step in range(len(self.order))])

    def observe(self, observed: Observed) -> list[Setpoint]:
        return [self._row(sum(observed.state.bank_states[self.name]))]

    def out_of_range(self, rows: Sequence[Setpoint]) -> list[Excess]:
        return []  # a step that the bank does not have cannot be replayed, so it is an objection

    def ranges(self, phases: str) -> dict[str, float]:
        return {"q_min_kvar": 0.0, "q_max_kvar": self.levels[-1]}

    def objection(self, row: Setpoint) -> str | None:
        levels = self.levels
        if given(row.step) and row.step not in range(len(levels)):
            return f"it has no step {row.step:g}. Give a whole number from 0 to {len(levels) - 1}"
        step = int(row.step) if given(row.step) else self._nearest(row.q_kvar)
        if given(row.q_kvar) and abs(row.q_kvar - levels[step]) > 0.5:
            choices = ", ".join(f"{kvar:g} at step {k}" for k, kvar in enumerate(levels))
            return f"its rated kvar is {choices}. Give one of these, or give the step and leave q_kvar empty"
        return None

    def _nearest(self, kvar: float) -> int:
        return int(np.abs(np.array(self.levels) - kvar).argmin())

    def _row(self, step: int) -> Setpoint:
        return Setpoint(self.name, "", 0.0, self.levels[step], step=float(step))


def find(entry: study.Capacitor, site: Site, where: str) -> Iterator[Resource]:
    for bank in site.pick(entry.name, site.feeder.equipment.capacitors, "capacitor", f"{where}.name"):
        if not bank.is_shunt:
            raise InputError(f"{where}: {bank.name} is in series, and only shunt banks are dispatched. Leave it out.")
        if site.is_live(bank.name, bank.ends):
            yield _switched(entry, site, bank, where) if entry.mode == "steps" else _var_source(site, bank)


def _var_source(site: Site, bank: Capacitor) -> Resource:
    ends, share = _ends(site.feeder, bank)
    wiring = Wiring.of_ends(site.feeder, bank.bus, ends)
    in_service_kvar = sum(kvar for kvar, on in zip(bank.step_kvar, bank.states, strict=True) if on)
    return VarSource(
        name=bank.name,
        element=bank.name,
        bus=bank.bus,
        wiring=wiring,
        phase_labels=wiring.labels,
        p_kw=(0.0, 0.0),
        q_kvar=(0.0, sum(bank.step_kvar)),
        balanced=False,
        base_kva=1j * in_service_kvar,
        bank=bank,
        left_in_grid=0.0 if share == 1 else _TRACE,
    )


def _switched(entry: study.Capacitor, site: Site, bank: Capacitor, where: str) -> Resource:
    ends, share = _ends(site.feeder, bank)
    per_kvar = [kva / kvar for kva, kvar in zip(bank.step_kva, bank.step_kvar, strict=True) if kvar > 0]
    if not per_kvar or max(abs(other - per_kvar[0]) for other in per_kvar) > 1e-9:
        raise InputError(
            f"{where}: the steps of {bank.name} have no kvar rating, or are filters of different tunings. "
            "Define each as a bank of its own, or leave it out."
        )
    return SwitchedBank(
        name=bank.name,
        element=bank.name,
        bus=bank.bus,
        bank=bank,
        ends=ends,
        phase_labels=site.labels(ends),
        kva_per_kvar=per_kvar[0] * share,
        left_in_grid=0.0 if share == 1 else _TRACE,
        max_operations_per_day=entry.max_operations_per_day,
    )


def _ends(feeder: Feeder, bank: Capacitor) -> tuple[tuple[End, ...], float]:
    """The bank's branches, and each one's share of a phase's admittance. A floating star is an equivalent delta."""
    phases, stars = zip(*bank.ends, strict=True)
    star, grid = stars[0], feeder.grid
    if len(phases) < 2 or star == GROUND or len(set(stars)) > 1:
        return bank.ends, 1.0
    if (grid.conductor_element[grid.conductor_node == star] != bank.element).any():
        return bank.ends, 1.0
    return tuple((one, other) for k, one in enumerate(phases) for other in phases[k + 1 :]), 1 / len(phases)
