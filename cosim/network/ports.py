"""Ports: pairs of conductors that draw power. Every load and resource is made of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Flags, Indices, Reals, Sparse
from cosim.network.laws import Laws

GROUND = -1


def across(plus: Indices, minus: Indices, node_count: int) -> Sparse:
    """The matrix that takes node voltages to the voltages from `plus` to `minus`."""
    ends = np.column_stack([plus, minus])
    live = ends != GROUND
    starts = np.concatenate([[0], np.cumsum(live.sum(axis=1))])
    signs = np.broadcast_to([1.0, -1.0], ends.shape)[live]
    return sparse.csr_array((signs, ends[live], starts), shape=(len(ends), node_count))


def voltages_across(ports: "Ports", v_pu: Complexes) -> Complexes:
    with_ground = np.append(v_pu, 0)
    return np.asarray(with_ground[ports.plus] - with_ground[ports.minus], complex)


@dataclass(frozen=True)
class Ports:
    """Port k draws P * p_law(m) + j Q * q_law(m), where P + jQ = nominal_kva and m = |u| / rated_pu."""

    owner: tuple[str, ...]  # the element, such as "load.645"
    plus: Indices  # nodes of one bus; GROUND for node 0
    minus: Indices
    rated_pu: Reals
    nominal_kva: Complexes  # after multipliers and shapes; negative for generation
    p_law: Laws
    q_law: Laws

    def __len__(self) -> int:
        return len(self.plus)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(
            tuple(name for part in parts for name in part.owner),
            np.concatenate([part.plus for part in parts]),
            np.concatenate([part.minus for part in parts]),
            np.concatenate([part.rated_pu for part in parts]),
            np.concatenate([part.nominal_kva for part in parts]),
            Laws.concatenate([part.p_law for part in parts]),
            Laws.concatenate([part.q_law for part in parts]),
        )

    def take(self, rows: Indices | Flags) -> Self:
        return type(self)(
            tuple(self.owner[k] for k in np.arange(len(self))[rows]),
            self.plus[rows],
            self.minus[rows],
            self.rated_pu[rows],
            self.nominal_kva[rows],
            self.p_law.take(rows),
            self.q_law.take(rows),
        )
