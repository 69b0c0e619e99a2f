"""Optimisation-based tightening in a small space.

The program's points with an objective under a cutoff cast a shadow on its few setpoints. A certificate encloses that
shadow by one convex quadratic and some linear rows, and a tiny dense QP then bounds any direction over it.
"""

import time
from dataclasses import dataclass

import daqp
import numpy as np
from scipy import sparse

from cosim.arrays import Reals, Sparse
from cosim.convex.certificate import Certificate, gradient
from cosim.convex.program import Program

_MOST_ROWS = 160
_TRIES = 5  # multipliers tried for each direction


@dataclass(frozen=True)
class Shadow:
    """The u in [-1, 1]^n with u @ hessian @ u / 2 + slope @ u + level <= 0 and low <= rows @ u <= high.

    u is the setpoints, then the slacks of the limits that bind.
    """

    hessian: Reals
    slope: Reals
    level: float
    rows: Reals
    low: Reals
    high: Reals

    def support(self, directions: Reals, known: Reals, deadline: float) -> Reals:
        """Proven upper bounds on directions @ setpoints, none above those `known` already."""
        count, size = len(directions), len(self.slope)
        aims = np.zeros((count, size))
        aims[:, : directions.shape[1]] = directions
        reach = np.maximum(np.abs(aims).sum(axis=1), 1e-300)
        aims /= reach[:, None]
        points, duals, pulls = np.zeros((count, size)), np.zeros((count, len(self.low))), np.ones(count)
        qp, ones = daqp.Model(), np.ones(size)
        if qp.setup(self.hessian, self.slope, self.rows, np.append(ones, self.high), np.append(-ones, self.low))[0] < 0:
            return known
        pull = 10.0
        for k in np.flatnonzero(reach > 1e-300):
            if time.perf_counter() > deadline:
                break
            least = np.inf
            for _ in range(_TRIES):
                qp.update(f=self.slope - pull * aims[k])
                u, value, flag, details = qp.solve()
                if flag < 0:
                    break
                along = aims[k] @ u
                over = value + pull * along + self.level
                if along - over / pull < least:
                    least = along - over / pull
                    points[k], duals[k], pulls[k] = u, details["lam"][size:], pull
                if abs(over) < 0.02 * pull * max(abs(along), 0.05) or along > known[k] / reach[k] and over < 0:
                    break
                pull = min(max(pull * min(max((1 + over) if over > -1 else 0, 0.03), 30) ** -0.5, 1e-2), 1e5)
        return np.minimum(known, reach * self._proven(aims, points, duals, pulls))

    def _proven(self, aims: Reals, points: Reals, duals: Reals, pulls: Reals) -> Reals:
        """The Lagrangian bound, which holds whatever the QP solver returned."""
        curved = points @ self.hessian
        slope = pulls[:, None] * aims - curved - self.slope - duals @ self.rows
        ends = np.where(duals > 0, duals * self.high, duals * self.low).sum(axis=1)
        total = np.abs(slope).sum(axis=1) + (curved * points).sum(axis=1) / 2 - self.level + ends
        return np.asarray(np.nan_to_num(total / pulls, nan=np.inf) + 1e-9, float)


def cast_shadow(certificate: Certificate, count: int, cutoff: float) -> Shadow:
    """On the first `count` bounded variables. Every bounded variable runs from -1 to 1."""
    elimination, z = certificate.elimination, certificate.z
    program, budget = elimination.program, cutoff - certificate.bound
    faces, slack, price = _faces(program, certificate)
    dense = faces.toarray().T
    if np.isfinite(cutoff):  # the objective lies above its tangent
        dense = np.column_stack([dense, gradient(program, z)])
        slack, price = np.append(slack, cutoff - program.objective(z)), np.append(price, 0)
    reduced = elimination.reduce(dense).T
    # Each face's slack is end - rows @ setpoints, give or take the play that the other variables allow.
    rows, play = reduced[:, :count], np.abs(reduced[:, count:]).sum(axis=1)
    end = slack + reduced @ z[elimination.bounded]
    width = np.abs(rows).sum(axis=1)
    widest = np.maximum(end + play + width, 0)
    binding = np.flatnonzero(price * widest > 0.1 * budget)
    half = np.minimum(widest[binding], budget / price[binding]) / 2  # the slack is half * (1 + u)
    rows = np.hstack([rows, np.zeros((len(rows), len(binding)))])
    rows[binding, count + np.arange(len(binding))] = half
    end[binding] -= half
    low = -2 * np.abs(rows).sum(axis=1)
    low[binding] = (end - play)[binding]
    norm = np.linalg.norm(rows, axis=1)
    useful = (norm > 0) & ((end + play < width) | np.isin(np.arange(len(rows)), binding))

    size = rows.shape[1]
    hessian, slope, level = np.zeros((size, size)), np.zeros(size), -1.0
    if np.isfinite(cutoff):
        root, allowance = _curvature(certificate, count, budget)
        touch, costs = root @ z[elimination.bounded[:count]], certificate.reduced_costs[:count]
        slope = np.append(costs, price[binding] * half)
        level = np.abs(slope).sum() + touch @ touch / 2 - budget - allowance
        slope[:count] -= root.T @ touch
        hessian[:count, :count] = root.T @ root
        scale = budget + allowance
        hessian, slope, level = hessian / scale, slope / scale, level / scale
    # A little of |u|^2 <= size makes the QP strictly convex.
    hessian, level = hessian + 0.04 / size * np.eye(size), level - 0.02
    norm = norm[useful]
    return Shadow(
        hessian, slope, float(level), rows[useful] / norm[:, None], low[useful] / norm, (end + play)[useful] / norm
    )


def _faces(program: Program, certificate: Certificate) -> tuple[Sparse, Reals, Reals]:
    """The half-spaces of the intervals and cones that are nearest to binding: normals, slacks and prices."""
    values, y, count = program.sets.at(certificate.z), certificate.set_duals, len(program.interval_low)
    above, below = np.flatnonzero(np.isfinite(program.interval_high)), np.flatnonzero(np.isfinite(program.interval_low))
    triples = np.arange(count + 3 * program.envelope_count, len(values)).reshape(-1, 3)
    pull = np.hypot(*y[triples[:, 1:]].T)
    inside = values[triples[:, 0]] - np.hypot(*values[triples[:, 1:]].T)
    priced = pull > 1e-6 * np.abs(y).max(initial=0)
    outward = np.where(priced[:, None], y[triples[:, 1:]], values[triples[:, 1:]])
    outward /= np.maximum(np.hypot(*outward.T), 1e-300)[:, None]
    sides = len(above) + len(below)
    normals = sparse.csr_array(
        (
            np.concatenate(
                [np.ones(len(above)), -np.ones(len(below)), np.column_stack([0 * inside - 1, outward]).ravel()]
            ),
            np.concatenate([above, below, triples.ravel()]),
            np.append(np.arange(sides), sides + 3 * np.arange(len(triples) + 1)),
        ),
        shape=(sides + len(triples), len(values)),
    )
    slack = np.concatenate([program.interval_high[above], -program.interval_low[below], 0 * inside]) - normals @ values
    price = np.maximum(np.concatenate([y[above], -y[below], pull * priced]), 0)
    nearest = np.argsort(slack)[:_MOST_ROWS]
    return normals[nearest] @ program.sets.matrix, slack[nearest], price[nearest]


def _curvature(certificate: Certificate, count: int, budget: float) -> tuple[Reals, float]:
    """R and an allowance such that |squares' change|^2 / 2 >= |R d setpoints|^2 / 2 - allowance."""
    elimination = certificate.elimination
    squares = elimination.program.squares.matrix
    if not squares.nnz:
        return np.zeros((0, count)), 0.0
    basis, strength, axes = np.linalg.svd(squares @ elimination.directions(slice(count)), full_matrices=False)
    others = elimination.reduce(squares.T @ basis)[count:]
    blur = np.abs(others).T @ (1 + np.abs(certificate.z[elimination.bounded[count:]]))
    clear = strength > blur  # an axis that the other variables drown is left out
    noise = float(np.linalg.norm(blur[clear]))
    # |a + b|^2 >= (1 - share) |a|^2 - (1 / share - 1) |b|^2
    share = max(noise / (noise + np.sqrt(2 * budget)), 1e-6)
    return np.sqrt(1 - share) * strength[clear, None] * axes[clear], (1 / share - 1) * noise**2 / 2
