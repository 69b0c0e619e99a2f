"""Anderson acceleration of a fixed-point iteration whose vectors are spread over atoms."""

import numpy as np
from scipy.linalg.lapack import dposv

from cosim.arrays import Reals

REGULARISATION = 1e-8
SETBACK = 2.0  # an extrapolation that lengthens the residual this many times is taken back


class Anderson:
    """Call `products` with each step, sum what it returns over all atoms, and pass that to `extrapolate`."""

    def __init__(self, memory: int, residual_size: int, state_size: int) -> None:
        self._memory = memory
        self._residual_changes = np.empty((memory, residual_size))
        self._state_changes = np.empty((memory, state_size))
        self._gram = np.zeros((memory, memory))
        self._overlap = np.zeros(memory)  # of each residual change with the latest residual
        self.restart()

    def restart(self) -> None:
        self._count = 0
        self._last: tuple[Reals, Reals] | None = None
        self._shortest = np.inf

    def products(self, residual: Reals, stepped: Reals) -> Reals:
        self._new = residual, stepped
        if self._last is None or not self._memory:
            return np.array([residual @ residual])
        slot, used = self._count % self._memory, min(self._count + 1, self._memory)
        change = np.subtract(residual, self._last[0], out=self._residual_changes[slot])
        np.subtract(stepped, self._last[1], out=self._state_changes[slot])
        return np.concatenate([[residual @ residual, change @ residual], self._residual_changes[:used] @ change])

    def extrapolate(self, sums: Reals) -> Reals:
        last, self._last = self._last, self._new
        stepped = self._new[1]
        if last is None or not self._memory:
            self._shortest = sums[0]
            return stepped
        if self._count and not sums[0] <= SETBACK**2 * self._shortest:
            self.restart()
            return last[1]
        self._shortest = min(self._shortest, sums[0])
        slot, used = self._count % self._memory, len(sums) - 2
        self._count += 1
        self._gram[slot, :used] = self._gram[:used, slot] = sums[2:]
        self._overlap[:used] += sums[2:]
        self._overlap[slot] = sums[1]
        gram = self._gram[:used, :used].copy()
        gram.flat[:: used + 1] += REGULARISATION * (gram.diagonal() + sums[0])
        _, weights, failed = dposv(gram, self._overlap[:used])
        if failed:
            self.restart()
            return stepped
        return np.asarray(stepped - weights @ self._state_changes[:used])
