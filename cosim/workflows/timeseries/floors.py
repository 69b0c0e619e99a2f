"""A step's part in the lower bound of a coupled period: a floor under its objective, whatever the other steps do."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Reals
from cosim.convex.program import Solver
from cosim.dispatch.bench import Bench
from cosim.opf.optimise import optimise
from cosim.opf.outcome import gap_percent
from cosim.workflows.options import Options
from cosim.workflows.solving import Answer, effort_of
from cosim.workflows.timeseries.ties import Ties, flow_sums


class Floor(NamedTuple):
    """Every dispatch of the step has objective >= level + slopes @ flows. The level is NaN if none is known."""

    level: float
    slopes: Reals


def floor_columns(
    floor: Floor, bench: Bench, answer: Answer, ties: Ties, options: Options, solver: Solver
) -> dict[str, float]:
    """`bench` has the resources' whole ranges. The floor is raised if it lies further below the answer than the gap."""
    sums, decisions, level = flow_sums(bench.binding, ties), bench.binding.problem.decisions, floor.level
    if answer.frozen and answer.lower_bound is not None and answer.outcome.x is not None:
        paid = float(floor.slopes @ sums @ answer.outcome.x)
        gap = gap_percent(answer.frozen.objective, level + paid, bench.base.objective)
        if math.isnan(level) or (gap > options.gap_percent and options.time_limit_s):
            level = float(np.fmax(level, _priced_bound(bench, floor.slopes @ sums, paid, options, solver)))
    by_flow = {"slope": floor.slopes, "low": sums @ decisions.low, "high": sums @ decisions.high}
    return {"floor": level} | {
        f"{name}_{k}": value for name, values in by_flow.items() for k, value in enumerate(values)
    }


def _priced_bound(bench: Bench, slopes: Reals, paid: float, options: Options, solver: Solver) -> float:
    """The proven least of objective - slopes @ x. Adding `paid` keeps the gap a share of the true objective."""
    problem = bench.binding.problem
    objective = problem.objective
    priced = replace(objective, linear=objective.linear - slopes, constant=objective.constant + paid)
    bound = optimise(replace(problem, objective=priced), solver, effort_of(bench, options)).lower_bound
    return math.nan if bound is None else bound - paid
