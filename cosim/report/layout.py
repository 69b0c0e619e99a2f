"""Where each bus goes on the map: at its coordinates, near its neighbours', or on a one-line diagram."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from cosim.arrays import Flags, Indices, Reals

_LEAST_SHARE_KNOWN = 0.1  # with fewer coordinates than this, a map would be mostly invention
_STRAY = 20  # a point this many feeder widths away is a placeholder, such as (0, 0)


@dataclass(frozen=True)
class Layout:
    names: pd.Index
    points: Reals  # (buses, 2); NaN for a bus that is left off
    lines: Reals  # (branches, corners, 2)
    sources: Indices
    schematic: bool
    guessed: int = 0  # buses that have no coordinates on a map that uses them


@dataclass(frozen=True)
class _Forest:
    order: list[int]  # parents before their children
    parent: list[int]  # -1 at a root
    children: list[list[int]]


def lay_out(buses: pd.DataFrame, branches: pd.DataFrame) -> Layout:
    names = pd.Index(buses["bus"])
    ends = np.column_stack([names.get_indexer(branches.get(end, [])) for end in ("from_bus", "to_bus")])
    ends = np.unique(np.sort(ends[(ends >= 0).all(axis=1) & (ends[:, 0] != ends[:, 1])], axis=1), axis=0)
    graph = sparse.csr_array((np.ones(2 * len(ends)), (ends.ravel(), ends[:, ::-1].ravel())), (len(names),) * 2)
    sources = np.flatnonzero(buses["is_source"]) if "is_source" in buses else np.zeros(0, np.intp)
    given = buses.reindex(columns=["x", "y"]).to_numpy(float)
    known = _plausible(given)
    if known.sum() >= max(2, _LEAST_SHARE_KNOWN * len(names)):
        points = _completed(np.where(known[:, None], given, np.nan), graph, ends)
        return Layout(names, points, points[ends], sources, False, int((~known).sum()))
    forest = _forest(graph, _roots(graph, sources))
    points = _one_line_diagram(forest)
    return Layout(names, points, _elbows(points, ends, np.array(forest.parent)), sources, True)


def _plausible(points: Reals) -> Flags:
    known = np.isfinite(points).all(axis=1)
    distinct = np.unique(points[known], axis=0)
    if len(distinct) < 2:
        return np.zeros(len(points), bool)
    reach = np.abs(points - np.median(distinct, axis=0)).max(axis=1)
    usual = np.percentile(np.abs(distinct - np.median(distinct, axis=0)).max(axis=1), 75, method="lower")
    return np.asarray(known & (reach <= 2 * _STRAY * usual), bool)


def _roots(graph: sparse.csr_array, sources: Indices) -> Indices:
    """One bus of each island: a source where it has one."""
    island = csgraph.connected_components(graph, directed=False)[1]
    candidates = np.concatenate([sources, np.arange(len(island))])
    return candidates[np.sort(np.unique(island[candidates], return_index=True)[1])]


def _forest(graph: sparse.csr_array, roots: Indices) -> _Forest:
    """The shortest paths, in hops, from the roots to every bus that they reach."""
    hops, parents, _ = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True)
    others = np.argsort(hops, kind="stable")[len(roots) : np.isfinite(hops).sum()].tolist()
    parent = np.maximum(parents, -1).tolist()
    children: list[list[int]] = [[] for _ in parent]
    for bus in others:
        children[parent[bus]].append(bus)
    return _Forest([*roots.tolist(), *others], parent, children)


def _one_line_diagram(forest: _Forest) -> Reals:
    """A column for each hop from the source. The longest path is a straight trunk, with laterals on both sides."""
    reach, depth = [0] * len(forest.parent), [0] * len(forest.parent)
    for bus in reversed(forest.order):
        forest.children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + max((reach[child] for child in forest.children[bus]), default=0)
    for bus in forest.order:
        depth[bus] = depth[forest.parent[bus]] + 1 if forest.parent[bus] >= 0 else 0
    rows, floor = np.zeros(len(depth)), 0.0
    for root in (bus for bus in forest.order if forest.parent[bus] < 0):
        members, heights = _pack(forest, root, depth, reach[root])
        rows[members] = heights - heights.max() + floor
        floor = rows[members].min() - 1
    return np.column_stack([depth, rows])


def _pack(forest: _Forest, root: int, depth: list[int], columns: int) -> tuple[list[int], Reals]:
    """Each path takes the nearest free row. The far laterals go first, so that no two cross."""
    taken = {1: np.zeros(columns), -1: np.zeros(columns)}
    members: list[int] = []
    heights: list[float] = []
    waiting = [(root, 0)]
    while waiting:
        first, side = waiting.pop()
        path = [first]
        while forest.children[path[-1]]:
            path.append(forest.children[path[-1]][0])
        span, height = slice(depth[first], depth[path[-1]] + 1), 0.0
        if first != root:
            side = side or min(taken, key=lambda it: taken[it][span].max())
            taken[side][span] = height = taken[side][span].max() + 1
        members += path
        heights += [side * height] * len(path)
        waiting += [(child, side) for bus in path for child in forest.children[bus][1:]]
    return members, np.array(heights)


def _elbows(points: Reals, ends: Indices, parent: Indices) -> Reals:
    """A lateral leaves its bus at a right angle. A branch that closes a loop goes straight across."""
    ends = np.where((parent[ends[:, 0]] == ends[:, 1])[:, None], ends[:, ::-1], ends)
    start, end = points[ends[:, 0]], points[ends[:, 1]]
    in_tree = (parent[ends[:, 1]] == ends[:, 0])[:, None]
    corner = np.where(in_tree, np.column_stack([start[:, 0], end[:, 1]]), (start + end) / 2)
    return np.stack([start, corner, end], axis=1)


def _completed(points: Reals, graph: sparse.csr_array, ends: Indices) -> Reals:
    """Buses between known ones are spaced along the way; those beyond the last known one fan out from it."""
    known = np.isfinite(points[:, 0])
    if known.all():
        return points
    forest = _forest(graph, np.flatnonzero(known))
    hanging = _hanging(graph, known)
    between = np.array([bus for bus in forest.order if not known[bus] and not hanging[bus]], np.intp)
    if len(between):
        laplacian = sparse.diags_array(graph @ (1.0 - hanging)).tocsr() - graph
        pull = graph[between] @ np.where(known[:, None], points, 0.0)
        points[between] = spsolve(laplacian[between][:, between].tocsc(), pull).reshape(-1, 2)
    lengths = np.hypot(*(points[ends[:, 0]] - points[ends[:, 1]]).T)
    usual = np.median(lengths[lengths > 0]) if (lengths > 0).any() else np.ptp(points[known], axis=0).max() / 10
    _fan_out(points, forest, hanging, 0.5 * usual)
    return points


def _hanging(graph: sparse.csr_array, known: Flags) -> Flags:
    """The buses of dead ends that have no coordinates."""
    degree, hanging = np.diff(graph.indptr), np.zeros(len(known), bool)
    tips = np.flatnonzero((degree <= 1) & ~known).tolist()
    while tips:
        hanging[tip := tips.pop()] = True
        for other in graph.indices[graph.indptr[tip] : graph.indptr[tip + 1]].tolist():
            degree[other] -= 1
            if degree[other] == 1 and not known[other] and not hanging[other]:
                tips.append(other)
    return hanging


def _fan_out(points: Reals, forest: _Forest, hanging: Flags, step: float) -> None:
    """Each dead end gets a wedge of its parent's, as wide as its share of the tips."""
    tips = [1] * len(hanging)
    for bus in reversed(forest.order):
        tips[bus] = sum(tips[child] for child in forest.children[bus] if hanging[child]) or 1
    wedges: dict[int, tuple[float, float]] = {}
    for bus in forest.order:
        start, width = wedges.get(bus, (2.4 * bus, np.pi))  # the golden angle keeps neighbours' fans apart
        for child in (child for child in forest.children[bus] if hanging[child]):
            share = width * tips[child] / tips[bus]
            wedges[child] = (start, share)
            points[child] = points[bus] + step * np.array([np.cos(start + share / 2), np.sin(start + share / 2)])
            start += share
