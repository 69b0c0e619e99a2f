"""The lower bound that a dual vector proves, however far its solver was from convergence.

For any y, the objective is at least the objective plus y @ sets(z) minus the most that the sets allow that to be.
This is convex, so it lies above its tangent; the equalities eliminate the states from the tangent exactly; and what
is left is linear in variables that all have bounds.
"""

from dataclasses import dataclass

import numpy as np

from cosim.algebra.factors import factorise_pairs
from cosim.arrays import Reals
from cosim.convex.program import TETRAHEDRON, Program, Solution

_ROUNDING = 1e-9  # of the terms' sizes; taken off the bound


class Elimination:
    """The states as functions of the bounded variables."""

    def __init__(self, program: Program) -> None:
        self.program = program
        bounded = np.isfinite(program.low)
        self.states, self.bounded = np.flatnonzero(~bounded), np.flatnonzero(bounded)
        matrix = program.equalities.matrix.tocsc()
        self.coupling = matrix[:, self.bounded]
        self.factors = factorise_pairs(matrix[:, self.states], threshold=0.5)

    def repair(self, z: Reals) -> Reals:
        z = np.clip(np.nan_to_num(z), self.program.low, self.program.high)
        z[self.states] = 0  # the rounding of a diverged solver's states would leave the equalities unmet
        for _ in range(2):
            z[self.states] -= self.factors.solve(self.program.equalities.at(z))
        return z

    def reduce(self, slopes: Reals) -> Reals:
        """Slopes by every variable (one column each) as slopes by the bounded ones, along the equalities."""
        return np.asarray(slopes[self.bounded] - self.coupling.T @ self.factors.solve(slopes[self.states], "T"), float)

    def directions(self, variables: slice) -> Reals:
        """How z moves with some of the bounded variables."""
        moves = np.zeros((len(self.program.low), len(self.bounded[variables])))
        moves[self.states] = -self.factors.solve(self.coupling[:, variables].toarray())
        moves[self.bounded[variables], np.arange(moves.shape[1])] = 1
        return moves


@dataclass(frozen=True)
class Certificate:
    bound: float  # infinite when the program is proven infeasible
    z: Reals  # where the tangent touches; it meets the equalities
    set_duals: Reals
    reduced_costs: Reals  # of the bounded variables
    elimination: Elimination


def lower_bound(program: Program, solution: Solution) -> float:
    return certify(program, solution).bound


def certify(program: Program, solution: Solution) -> Certificate:
    elimination = Elimination(program)
    z = elimination.repair(solution.z)
    y = _admissible(program, np.nan_to_num(solution.set_duals))
    if solution.infeasible:
        if _least(elimination, z, y, 0.0, np.zeros(len(z)))[0] > 0:
            return Certificate(np.inf, z, y, np.zeros(len(elimination.bounded)), elimination)
        y = np.zeros_like(y)
    bound, reduced = _least(elimination, z, y, program.objective(z), gradient(program, z))
    return Certificate(bound if np.isfinite(bound) else -np.inf, z, y, reduced, elimination)


def gradient(program: Program, z: Reals) -> Reals:
    return np.asarray(program.linear + program.squares.matrix.T @ program.squares.at(z), float)


def _admissible(program: Program, y: Reals) -> Reals:
    """The nearby y for which y @ sets is bounded above."""
    count = len(program.interval_low)
    y[:count] = np.clip(
        y[:count],
        np.where(np.isinf(program.interval_low), 0, -np.inf),
        np.where(np.isinf(program.interval_high), 0, np.inf),
    )
    cones = y[count + 3 * program.envelope_count :].reshape(-1, 3)
    cones[:, 0] = np.minimum(cones[:, 0], -np.hypot(cones[:, 1], cones[:, 2]))
    return y


def _least(elimination: Elimination, z: Reals, y: Reals, value: float, slope: Reals) -> tuple[float, Reals]:
    program, count = elimination.program, len(elimination.program.interval_low)
    ends = np.where(y[:count] > 0, program.interval_high, np.where(y[:count] < 0, program.interval_low, 0))
    corners = y[count : count + 3 * program.envelope_count].reshape(-1, 3) @ TETRAHEDRON.T
    reduced = elimination.reduce(slope + program.sets.matrix.T @ y)
    bounded = elimination.bounded
    room = np.where(reduced > 0, program.low[bounded], program.high[bounded]) - z[bounded]
    terms = np.concatenate([[value], y * program.sets.at(z), -y[:count] * ends, -corners.max(axis=1), reduced * room])
    return float(terms.sum() - _ROUNDING * np.abs(terms).sum()), reduced
