"""Coordination, (23)-(26), with a matrix for a step size at each border.

An end is pulled toward a target, and answers with its reflection: twice its value less that target, which holds its
value and its price in one number. Two ends agree when each one's target is the other's reflection. The paper's
scalar step takes a neighbour's reflection as fixed. Here the neighbour also says how it would change: its stiffness,
which already allows for the atoms behind it. As a reflection, a stiffness lies between -1 (rigid) and 1 (free), so
the hard equalities of a network need no special care.
"""

import numpy as np

from cosim.arrays import Indices, Reals
from cosim.pac.atoms import Ends
from cosim.pac.exchange import Exchange


class _Stack:
    """The atoms that have the same number of ends, as stacks of small dense matrices."""

    def __init__(self, rows: Indices, side_start: Indices, width: int) -> None:
        self.rows, self._identity = rows, np.eye(rows.shape[1])
        first = side_start[rows]
        self._same_side = first[:, :, None] == first[:, None, :]
        self._places = (rows[:, :, None] * width + (rows - first)[:, None, :])[self._same_side]

    def take_response(self, response: Reals) -> None:
        self.own = 2 * response[self.rows, : self.rows.shape[1]] - self._identity

    def hear(self, heard: Reals, told: Reals) -> None:
        """Take the neighbours' stiffnesses. Each is told this atom's, with all the others' but its own."""
        self.theirs = np.zeros_like(self.own)
        self.theirs[self._same_side] = heard.flat[self._places]
        try:
            self.echo = np.linalg.inv(self._identity - self.own @ self.theirs)
            by_side = self.echo @ self.own * self._same_side
            self.offered = np.linalg.solve(self._identity + by_side @ self.theirs, by_side)
        except np.linalg.LinAlgError:  # the other processes hear of it at the next check
            self.echo = self.offered = self.own * np.nan
        told.flat[self._places] = self.offered[self._same_side]


class Borders:
    """What the atoms last heard from their neighbours, and the targets that follow from it."""

    def __init__(self, ends: Ends, exchange: Exchange) -> None:
        self._exchange = exchange
        _, starts, sizes = np.unique(ends.atom, return_index=True, return_counts=True)
        side_start = ends.side_starts.repeat(ends.side_sizes)
        self._stacks = [
            _Stack(starts[sizes == size, None] + np.arange(size), side_start, exchange.widest_side)
            for size in np.unique(sizes)
        ]
        self.pull, self._heard = np.zeros((2, len(ends)))
        self._heard_stiffness, self._stiffness = np.zeros((2, len(ends), exchange.widest_side))
        self._rounds_of_news = 0.0

    def restart(self, response: Reals, rounds: float) -> None:
        """The atoms have new metrics. It takes `rounds` for every stiffness to allow for them."""
        self._rounds_of_news = rounds
        for stack in self._stacks:
            stack.take_response(response)
            stack.hear(self._heard_stiffness, self._stiffness)

    def coordinate(self, values: Reals, rounds: int) -> Reals:
        """Given the ends' values under the present pull, talk to the neighbours. Returns the change of the pull."""
        reflection = 2 * values - self.pull
        for _ in range(rounds):
            told = self._settle(reflection)[1]
            if self._rounds_of_news:
                self._rounds_of_news -= 1
                self._heard, self._heard_stiffness = self._exchange.send_with_matrices(told, self._stiffness)
                for stack in self._stacks:
                    stack.hear(self._heard_stiffness, self._stiffness)
            else:
                self._heard = self._exchange.send(told)
        before, self.pull = self.pull, self._settle(reflection)[0]
        return self.pull - before

    def _settle(self, reflection: Reals) -> tuple[Reals, Reals]:
        """The pull at which each atom agrees with what it has heard, and what it would then tell its neighbours."""
        pull, told = np.empty((2, len(reflection)))
        for stack in self._stacks:
            rows = stack.rows[:, :, None]
            heard = self._heard[rows]
            settled = stack.echo @ (reflection[rows] + stack.own @ (heard - self.pull[rows]))
            pull[rows] = pulled = heard + stack.theirs @ settled
            told[rows] = settled - stack.offered @ pulled
        return pull, told
