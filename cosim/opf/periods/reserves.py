"""What ties the steps of a period together: stored energy, and budgets of energy to shed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Indices, Reals, Sparse

_TRICKLE = 1e-3  # of a battery's rating; less than this is the solver's inaccuracy


@dataclass(frozen=True)
class Battery:
    """Power is in kW into the grid. As in OpenDSS, the idling loss is taken off before the efficiencies apply."""

    rated_kw: float
    low_kwh: float
    high_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    idling_kw: float = 0.0

    def drain_kw(self, p_kw: float) -> float:
        """How fast the stored energy falls."""
        net_kw = p_kw + self.idling_kw
        return net_kw / self.discharge_efficiency if net_kw > 0 else net_kw * self.charge_efficiency

    def power_kw(self, drain_kw: float) -> float:
        """The inverse of `drain_kw`."""
        net_kw = drain_kw * self.discharge_efficiency if drain_kw > 0 else drain_kw / self.charge_efficiency
        return net_kw - self.idling_kw

    def power_range_kw(self, stored_kwh: float, hours: float) -> tuple[float, float]:
        """The powers that can be held for a whole step."""
        room_kwh, spare_kwh = max(self.high_kwh - stored_kwh, 0.0), max(stored_kwh - self.low_kwh, 0.0)
        return max(self.power_kw(-room_kwh / hours), -self.rated_kw), min(
            self.power_kw(spare_kwh / hours), self.rated_kw
        )


@dataclass(frozen=True)
class Reserves:
    """The energy on hand at the start of some steps. A step's flows are the batteries' kW, then the budgets' kW."""

    batteries: tuple[Battery, ...]
    stored_kwh: Reals
    final_kwh: Reals  # the least to be left at the end
    budget_kwh: Reals  # for each whole day
    left_kwh: Reals  # of the budgets, on the first step's day
    days: Indices  # of each step, ascending
    hours: float  # in a step
    hours_after: float = 0.0  # from the last step to the end
    ends_exactly: bool = False  # `final_kwh` is also the most to be left

    @property
    def flow_count(self) -> int:
        return len(self.batteries) + len(self.budget_kwh)

    @property
    def idle_kw(self) -> Reals:
        return np.array([-battery.idling_kw for battery in self.batteries] + [0.0] * len(self.budget_kwh))

    def level_range_kwh(self, index: int) -> tuple[Reals, Reals]:
        """After each step, the levels from which a battery can still end as it should, or else come closest to it."""
        battery, stored_kwh, final_kwh = self.batteries[index], self.stored_kwh[index], self.final_kwh[index]
        gone = self.hours * np.arange(1, len(self.days) + 1)
        to_go = gone[-1] + self.hours_after - gone
        gain_kw, loss_kw = -battery.drain_kw(-battery.rated_kw), battery.drain_kw(battery.rated_kw)
        low = np.minimum(final_kwh - gain_kw * to_go, stored_kwh + gain_kw * gone)
        high = np.maximum(final_kwh + loss_kw * to_go, stored_kwh - loss_kw * gone)
        high = high if self.ends_exactly else np.full(len(gone), np.inf)
        return np.clip(low, battery.low_kwh, battery.high_kwh), np.clip(high, battery.low_kwh, battery.high_kwh)


def followable_levels(reserves: Reserves, flows_kw: Reals) -> Reals:
    """By step and battery, the levels that the flows lead to, held within what the battery can do.

    A battery only ever charges or discharges here, whatever the relaxation that gave the flows allowed.
    """
    levels = np.zeros((len(flows_kw), len(reserves.batteries)))
    for index, battery in enumerate(reserves.batteries):
        level_kwh = reserves.stored_kwh[index]
        for step, (low, high) in enumerate(zip(*reserves.level_range_kwh(index), strict=True)):
            p_kw = flows_kw[step, index]
            drain_kw = battery.drain_kw(p_kw) if abs(p_kw + battery.idling_kw) > _TRICKLE * battery.rated_kw else 0.0
            level_kwh = levels[step, index] = min(max(level_kwh - drain_kw * reserves.hours, low), high)
    return levels


@dataclass(frozen=True)
class Balances:
    """low <= on_flows @ flows + on_levels @ levels <= high, with flows step by step and levels flow by flow.

    A level is the kWh that a battery stores, or that is left of a budget, after a step.
    """

    on_flows: Sparse
    on_levels: Sparse
    low: Reals
    high: Reals
    step: Indices  # of each row
    level_low_kwh: Reals
    level_high_kwh: Reals


_Block = tuple[Sparse, Sparse, Reals, Reals]


def balances(reserves: Reserves, directions: Indices | None = None) -> Balances:
    """The convex hull of the energy balances, in which a battery may charge and discharge within one step.

    `directions`, by battery and step, makes a balance exact: 1 holds it to discharging and -1 to charging.
    """
    steps, count = len(reserves.days), len(reserves.batteries)
    directions = np.zeros((count, steps), np.intp) if directions is None else directions
    blocks = [_battery_rows(reserves, index, directions[index]) for index in range(count)]
    blocks += [_budget_rows(reserves, index) for index in range(len(reserves.budget_kwh))]
    on_flows, on_levels, low, high = zip(*blocks, strict=True)
    spans = [(np.zeros(steps), np.full(steps, kwh)) for kwh in reserves.budget_kwh]
    ranges = np.array([reserves.level_range_kwh(index) for index in range(count)] + spans)
    return Balances(
        on_flows=sparse.vstack(on_flows, format="csr"),
        on_levels=sparse.vstack(on_levels, format="csr"),
        low=np.concatenate(low),
        high=np.concatenate(high),
        step=np.arange(sum(map(len, low))) % steps,
        level_low_kwh=ranges[:, 0].ravel(),
        level_high_kwh=ranges[:, 1].ravel(),
    )


def _flow_by_step(reserves: Reserves, flow: int) -> Sparse:
    return sparse.eye_array(len(reserves.days) * reserves.flow_count, format="csr")[flow :: reserves.flow_count]


def _battery_rows(reserves: Reserves, index: int, directions: Indices) -> _Block:
    """The drain lies above the discharging line and the charging line, and below the chord between their ends."""
    battery, steps = reserves.batteries[index], len(reserves.days)
    drain = (
        (sparse.eye_array(steps, k=-1) - sparse.eye_array(steps)) @ _levels_by_step(reserves, index) / reserves.hours
    )
    known_drain = np.zeros(steps)
    known_drain[0] = reserves.stored_kwh[index] / reserves.hours
    most, least = battery.drain_kw(battery.rated_kw), battery.drain_kw(-battery.rated_kw)
    slopes = [1 / battery.discharge_efficiency, battery.charge_efficiency, (most - least) / (2 * battery.rated_kw)]
    intercepts = [battery.idling_kw * slopes[0], battery.idling_kw * slopes[1], (most + least) / 2]
    bound = np.concatenate([intercept - known_drain for intercept in intercepts])
    has_low = np.repeat([True, True, False], steps)
    has_high = np.concatenate([directions > 0, directions < 0, np.ones(steps, bool)])
    power = _flow_by_step(reserves, index)
    scale = 1 / battery.rated_kw
    return (
        sparse.vstack([-slope * scale * power for slope in slopes]),
        sparse.vstack([scale * drain] * len(slopes)),
        np.where(has_low, scale * bound, -np.inf),
        np.where(has_high, scale * bound, np.inf),
    )


def _levels_by_step(reserves: Reserves, flow: int) -> Sparse:
    steps = len(reserves.days)
    return sparse.eye_array(steps, steps * reserves.flow_count, k=flow * steps, format="csr")


def _budget_rows(reserves: Reserves, index: int) -> _Block:
    """What is left falls by at least what is shed, and starts afresh each day."""
    steps, flow, budget_kwh = len(reserves.days), len(reserves.batteries) + index, reserves.budget_kwh[index]
    same_day = np.diff(reserves.days) == 0
    before = sparse.diags_array(same_day.astype(float), offsets=-1, shape=(steps, steps))
    fresh_kwh = np.append(reserves.left_kwh[index], np.where(same_day, 0.0, budget_kwh))
    scale = 1 / budget_kwh if budget_kwh > 0 else 1.0
    return (
        scale * reserves.hours * _flow_by_step(reserves, flow),
        scale * (sparse.eye_array(steps) - before) @ _levels_by_step(reserves, flow),
        np.full(steps, -np.inf),
        scale * fresh_kwh,
    )
