"""What ties the steps of a period together: stored energy, and budgets of energy to shed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.arrays import Indices, Reals, Sparse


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

    def most_gained_kwh(self, hours: float) -> float:
        return -self.drain_kw(-self.rated_kw) * hours


@dataclass(frozen=True)
class Reserves:
    """The energy on hand at the start of some steps. A step's flows are the batteries' kW, then the budgets' kW."""

    batteries: tuple[Battery, ...]
    stored_kwh: Reals
    final_kwh: Reals  # the least to be left after the last step
    budget_kwh: Reals  # for each whole day
    left_kwh: Reals  # of the budgets, on the first step's day
    days: Indices  # of each step, ascending
    hours: float  # in a step

    @property
    def flow_count(self) -> int:
        return len(self.batteries) + len(self.budget_kwh)

    @property
    def idle_kw(self) -> Reals:
        return np.array([-battery.idling_kw for battery in self.batteries] + [0.0] * len(self.budget_kwh))


@dataclass(frozen=True)
class Balances:
    """low <= on_flows @ flows + on_levels @ levels <= high, with flows step by step and levels battery by battery.

    A level is the kWh stored after a step.
    """

    on_flows: Sparse
    on_levels: Sparse
    low: Reals
    high: Reals
    flow: Indices  # the battery or budget that each row is about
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
    level_low = np.repeat([[battery.low_kwh] for battery in reserves.batteries], steps, axis=-1).reshape(count, steps)
    level_high = np.repeat([battery.high_kwh for battery in reserves.batteries], steps)
    level_low[:, -1] = np.maximum(level_low[:, -1], reserves.final_kwh)
    return Balances(
        on_flows=sparse.vstack(on_flows, format="csr"),
        on_levels=sparse.vstack(on_levels, format="csr"),
        low=np.concatenate(low),
        high=np.concatenate(high),
        flow=np.repeat(np.arange(len(blocks)), [len(each) for each in low]),
        level_low_kwh=np.minimum(level_low.ravel(), level_high),
        level_high_kwh=level_high,
    )


def _flow_by_step(reserves: Reserves, flow: int) -> Sparse:
    return sparse.eye_array(len(reserves.days) * reserves.flow_count, format="csr")[flow :: reserves.flow_count]


def _battery_rows(reserves: Reserves, index: int, directions: Indices) -> _Block:
    """The drain lies above the discharging line and the charging line, and below the chord between their ends."""
    battery, steps = reserves.batteries[index], len(reserves.days)
    columns = sparse.eye_array(steps, steps * len(reserves.batteries), k=index * steps, format="csr")
    drain = (sparse.eye_array(steps, k=-1) - sparse.eye_array(steps)) @ columns / reserves.hours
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


def _budget_rows(reserves: Reserves, index: int) -> _Block:
    days, day = np.unique(reserves.days, return_inverse=True)
    steps, budget_kwh = len(day), reserves.budget_kwh[index]
    scale = 1 / budget_kwh if budget_kwh > 0 else 1.0
    by_day = sparse.csr_array((np.full(steps, scale * reserves.hours), (day, np.arange(steps))))
    high = np.full(len(days), scale * budget_kwh)
    high[0] = scale * reserves.left_kwh[index]
    on_levels = sparse.csr_array((len(days), steps * len(reserves.batteries)))
    return (
        by_day @ _flow_by_step(reserves, len(reserves.batteries) + index),
        on_levels,
        np.full(len(days), -np.inf),
        high,
    )
