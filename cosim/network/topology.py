"""The graph of buses: a spanning tree from the sources, and its division into areas."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosim.arrays import Flags, Indices, Reals, distinct
from cosim.network.grid import Grid
from cosim.network.ports import GROUND

NO_PARENT = -1


@dataclass(frozen=True)
class Tree:
    """A breadth-first spanning forest."""

    order: Indices  # parents before children
    parent: Indices
    rank: Indices  # each vertex's place in `order`

    @classmethod
    def spanning(cls, count: int, first: Indices, second: Indices, roots: Indices) -> Self:
        """Of the graph with edges first[k] - second[k]. A part that holds no root gets one."""
        graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
        part = csgraph.connected_components(graph, directed=False)[1]
        top = np.unique(part, return_index=True)[1]
        top[part[roots[::-1]]] = roots[::-1]
        edges = np.append(first, np.full(len(top), count)), np.append(second, top)
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(count + 1, count + 1))
        order, parent = csgraph.breadth_first_order(graph, count, directed=False)
        order, parent = order[1:].astype(np.intp), parent[:count].astype(np.intp)
        return cls(order, np.where(parent == count, NO_PARENT, parent), np.argsort(order))

    @classmethod
    def of_buses(cls, grid: Grid) -> Self:
        sources = grid.conductor_node[(grid.source_current != 0) & (grid.conductor_node != GROUND)]
        return cls.spanning(int(grid.node_bus.max()) + 1, *bus_edges(grid), grid.node_bus[sources])

    def totals(self, weight: Reals) -> Reals:
        """The weight of each vertex with all that hangs from it."""
        total, parent = [*weight.tolist(), 0.0], self.parent.tolist()
        for vertex in self.order[::-1].tolist():
            total[parent[vertex]] += total[vertex]
        return np.array(total[:-1])

    def cuts_by_weight(self, weight: Reals, heaviest: float) -> Flags:
        """The heads of connected areas, each closed as soon as it weighs `heaviest`."""
        total, parent = [*weight.tolist(), 0.0], self.parent.tolist()
        heads = self.parent == NO_PARENT
        for vertex in self.order[::-1].tolist():
            if total[vertex] >= heaviest:
                heads[vertex] = True
            else:
                total[parent[vertex]] += total[vertex]
        return heads

    def cuts_by_count(self, weight: Reals, count: int) -> Flags:
        """The heads of `count` connected areas of like weight, or of as many as there are vertices with weight."""
        heads = self.parent == NO_PARENT
        below = self.totals(weight)
        while len(np.unique(self.areas(heads)[weight > 0])) < count:
            area = self.areas(heads)
            # Halve whichever area gains most by it.
            gain = np.where(heads, 0, below * (np.bincount(area, weight)[area] - below))
            vertex = int(gain.argmax())
            if gain[vertex] <= 0:
                break
            heads[vertex], taken = True, below[vertex]
            while True:
                vertex = self.parent[vertex]
                below[vertex] -= taken
                if heads[vertex]:
                    break
        return heads

    def areas(self, heads: Flags) -> Indices:
        """Each vertex's area, numbered from the root outward."""
        head = np.where(heads, np.arange(len(heads)), self.parent)
        while not heads[head].all():
            head = head[head]
        return np.unique(self.rank[head], return_inverse=True)[1]

    def deepest(self, group: Indices, vertex: Indices, group_count: int) -> Indices:
        """For each group, the one of its vertices that lies farthest from the root."""
        rank = np.zeros(group_count, np.intp)
        np.maximum.at(rank, group, self.rank[vertex])
        return self.order[rank]


def bus_edges(grid: Grid) -> tuple[Indices, Indices]:
    """Each pair of buses that an element joins, once."""
    live = grid.conductor_node != GROUND
    element, bus = grid.conductor_element[live], grid.node_bus[grid.conductor_node[live]]
    first = bus[np.searchsorted(element, element)]
    count = int(grid.node_bus.max()) + 1
    keys = distinct((np.minimum(first, bus) * count + np.maximum(first, bus))[first != bus])
    return keys // count, keys % count
