"""A day's positions of taps and banks, when each may move only so many times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Indices, Reals
from cosim.opf.model import Model

_SWEEPS = 4
_ROWS_EACH_WAY = 20
_SMALL_EXCESS = 1e-3  # of a limit; breaking one by this much weighs as much as any objective


@dataclass(frozen=True)
class Mover:
    """A tap changer or a bank. Each whole position that it moves by is one operation."""

    positions: Reals
    start: float
    operations: int  # the most that it may make


@dataclass(frozen=True)
class Response:
    """How one step's objective and nearest limits change as the movers leave the positions that are best for it."""

    best: Reals  # by mover
    slope: Reals
    curvature: Reals
    excess: Reals  # by limit; positive when it is broken
    excess_slope: Reals  # (limits, movers)

    def along(self, mover: int, positions: Reals, others: Reals) -> tuple[Reals, Reals]:
        """The objective and the largest excess at each of one mover's positions."""
        moved, offsets = positions - self.best[mover], others - self.best
        offsets[mover] = 0
        excess = (self.excess + self.excess_slope @ offsets)[:, None] + np.outer(self.excess_slope[:, mover], moved)
        return self.slope[mover] * moved + self.curvature[mover] * moved**2, excess.max(axis=0, initial=0.0)


def respond(model: Model, x: Reals, decisions: Sequence[int], choices: Sequence[tuple[Reals, Reals]]) -> Response:
    """From power flows around `x`. A mover's choices are its positions and its decision's value at each.

    Raises PowerFlowError.
    """
    centre, count = model.evaluate(x), len(decisions)
    best, slope, curvature = np.zeros((3, count))
    excess_slope = np.zeros((len(centre.excess), count))
    for mover, (decision, (positions, values)) in enumerate(zip(decisions, choices, strict=True)):
        best[mover] = positions[np.abs(values - x[decision]).argmin()]
        near = np.argsort(np.abs(positions - best[mover]), kind="stable")[1:3]
        if not len(near):
            continue
        points = [model.evaluate(np.where(np.arange(len(x)) == decision, values[k], x), centre.v_pu) for k in near]
        moved = positions[near] - best[mover]
        rises = [point.objective - centre.objective for point in points]
        fit = np.linalg.solve(np.column_stack([moved, moved**2])[:, : len(near)], rises)
        slope[mover], curvature[mover] = fit[0], fit[1:].max(initial=0.0)
        excess_slope[:, mover] = (points[0].excess - centre.excess) / moved[0]
    rows = _first_to_bind(centre.excess, excess_slope)
    return Response(best, slope, curvature, centre.excess[rows], excess_slope[rows])


def _first_to_bind(excess: Reals, excess_slope: Reals) -> Indices:
    rows = [np.zeros(0, np.intp)]
    for rate in (*excess_slope.T, *-excess_slope.T):
        rising = np.flatnonzero(rate > 1e-9)
        rows.append(rising[np.argsort(-excess[rising] / rate[rising], kind="stable")[:_ROWS_EACH_WAY]])
    return np.unique(np.concatenate(rows))


def schedule(responses: Sequence[Response | None], movers: Sequence[Mover]) -> Reals:
    """Positions by step and mover. Each mover in turn takes its best path, with the others' paths held."""
    paths = np.array([response.best if response else [mover.start for mover in movers] for response in responses])
    for _ in range(_SWEEPS):
        before = paths.copy()
        for index, mover in enumerate(movers):
            objective, excess = np.zeros((2, len(responses), len(mover.positions)))
            for step, response in enumerate(responses):
                if response:
                    objective[step], excess[step] = response.along(index, mover.positions, paths[step])
            weight = np.ptp(objective, axis=1).sum() or 1.0
            paths[:, index] = cheapest_path(objective / weight + excess / _SMALL_EXCESS, mover)
        if np.array_equal(paths, before):
            break
    return paths


def cheapest_path(cost: Reals, mover: Mover) -> Reals:
    """The positions with the least total of `cost[step, position]`, by dynamic programming; of equals, the calmest."""
    positions = mover.positions
    moves = np.rint(np.abs(positions[:, None] - positions)).astype(np.intp)
    first_moves = np.rint(np.abs(positions - mover.start)).astype(np.intp)
    first_moves -= first_moves.min()  # a start outside the range has to be left
    most = min(mover.operations, int(moves.max()) * len(cost))
    used_before = np.arange(most + 1) - moves[:, :, None]  # (to, from, operations used)
    origin = np.arange(len(positions))[:, None]
    total = np.where(first_moves[:, None] == np.arange(most + 1), cost[0][:, None], np.inf)
    came_from = []
    for row in cost[1:]:
        options = np.where(used_before >= 0, total[origin, np.maximum(used_before, 0)], np.inf)
        came_from.append(options.argmin(axis=1).astype(np.int16))
        total = options.min(axis=1) + row[:, None]
    place, used = np.unravel_index((total + 1e-9 * np.arange(most + 1)).argmin(), total.shape)
    path = [place]
    for choice in reversed(came_from):
        path.append(choice[path[-1], used])
        used -= moves[path[-2], path[-1]]
    return np.asarray(positions[path[::-1]])
