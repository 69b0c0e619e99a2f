"""What one instant leaves for the next: its models, its setpoints and its solver's state."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cosim.arrays import Flags
from cosim.convex.program import Solution
from cosim.opf.model import Model, build_model
from cosim.opf.problem import Problem
from cosim.opf.refinement import Refined

_MOST_NODES_KEPT = 10_000  # over all models; taps and banks return to earlier positions


@dataclass(frozen=True)
class Memory:
    models: tuple[Model, ...] = ()  # the latest first
    solution: Solution | None = None
    best: Refined | None = None

    def models_for(self, problem: Problem, keep_bus: Flags | bool) -> tuple[Model, ...]:
        """The problem's model, built only if none with its network is here, and then the others worth keeping."""
        network = _network(problem)
        known = next((model for model in self.models if _same(_network(model.problem), network)), None)
        model = known.posing(problem) if known else build_model(problem, keep_bus)
        others = [other for other in self.models if other is not known]
        return model, *others[: min(_MOST_NODES_KEPT // problem.grid.node_count, 30)]

    def start_for(self, model: Model) -> Refined | None:
        """The last dispatch, if it has this model's decisions and limits."""
        if self.best is None or not self.best.feasible:
            return None
        has = len(self.best.point.x), len(self.best.prices.limits), len(self.best.prices.circles)
        needs = len(model.problem.decisions), len(model.inequalities), len(model.problem.circles.p)
        return self.best if has == needs else None


def _network(problem: Problem) -> tuple[Any, ...]:
    """All that build_model works on, but for the powers, the ranges and the prices."""
    objective, ports = problem.objective, problem.ports
    terms = objective.dissipation_weight, objective.squares, objective.magnitudes
    return problem.grid.admittance, problem.grid, ports.plus, ports.minus, problem.taps, terms, problem.limits


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if is_dataclass(first):
        return all(_same(getattr(first, field.name), getattr(second, field.name)) for field in fields(first))
    if sparse.issparse(first):
        one, other = first.tocsr(), second.tocsr()
        return _same(
            (one.data, one.indices, one.indptr, one.shape), (other.data, other.indices, other.indptr, other.shape)
        )
    return bool(np.array_equal(first, second))
