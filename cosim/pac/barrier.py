"""The atoms' inequalities: smoothed projections on them, and the step sizes that those suggest.

Each inequality has a slack s and a multiplier y. In the units of its own step size they share one number,
u = s - y, which an exact projection would split so that s y = 0. Here s y = 1 instead, and that 1 stands for the
smoothing, which falls from restart to restart. A second-order cone does the same along each of its two axes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cosim.arrays import Reals, Sparse

_MIRROR = np.diag([1.0, -1.0, -1.0])
_LARGEST_CHANGE = 100.0  # about the factor by which a root can change at one restart
_CONE_DAMPING = 0.6  # a full change overshoots along the cone's rim, and the next overshoots back by more


@dataclass(frozen=True)
class Metric:
    """The root of each half-space's dual step, and a 3 x 3 root for each cone."""

    halves: Reals
    cones: Reals

    @classmethod
    def cold(cls, slacks: Reals, cone_count: int) -> "Metric":
        """As if each slack were about what it is at z = 0, where the variables range from -1 to 1."""
        return cls(1 / np.maximum(slacks[: len(slacks) - 3 * cone_count], 1), np.tile(np.eye(3), (cone_count, 1, 1)))

    @cached_property
    def matrix(self) -> Sparse:
        count, size = len(self.halves), len(self.halves) + 3 * len(self.cones)
        columns = np.append(np.arange(count), np.arange(count, size).reshape(-1, 3).repeat(3, axis=0))
        starts = np.append(np.arange(count), count + 3 * np.arange(size - count + 1))
        return sp.csr_array((np.append(self.halves, self.cones), columns, starts), (size, size))

    def scaled(self, factor: float) -> "Metric":
        return Metric(self.halves * factor, self.cones * factor)

    def sums(self, u: Reals) -> Reals:
        """s + y, where s - y = u and s y = 1."""
        total = np.sqrt(u * u + 4)
        if len(self.cones):
            points, result = u[len(self.halves) :].reshape(-1, 3), total[len(self.halves) :].reshape(-1, 3)
            height, radius = points[:, 0], np.hypot(points[:, 1], points[:, 2])
            result[:, 0] = (np.hypot(height + radius, 2) + np.hypot(height - radius, 2)) / 2
            result[:, 1:] = points[:, 1:] * (height / result[:, 0])[:, None]
        return total

    def outside(self, slacks: Reals) -> Reals:
        """How far each of these slacks or multipliers is from its set."""
        cones = slacks[len(self.halves) :].reshape(-1, 3)
        inside = np.concatenate([slacks[: len(self.halves)], cones[:, 0] - np.hypot(cones[:, 1], cones[:, 2])])
        return np.minimum(inside, 0)

    def balanced(self, u: Reals) -> "Metric":
        """Toward the metric in which each multiplier and its slack are both 1, so that u = 0."""
        count, cones = len(self.halves), self.cones
        if len(cones):
            points = u[count:].reshape(-1, 3)
            radius = np.maximum(np.hypot(points[:, 1], points[:, 2]), 1e-300)
            high, low = (_multiplier(points[:, 0] + side * radius) ** (_CONE_DAMPING / 2) for side in (1, -1))
            root = np.column_stack([high + low, points[:, 1:] / radius[:, None] * (high - low)[:, None]])
            cones = (root[:, :, None] * root[:, None, :] / 2 - (high * low)[:, None, None] * _MIRROR) @ cones
        return Metric(self.halves * _multiplier(u[:count]), cones)


def inward(slack_count: int, cone_count: int) -> Reals:
    """A direction in which every slack grows."""
    return np.append(np.ones(slack_count - 3 * cone_count), np.tile([1.0, 0.0, 0.0], cone_count))


def _multiplier(u: Reals) -> Reals:
    u = np.clip(u, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.asarray((np.sqrt(u * u + 4) - u) / 2)
