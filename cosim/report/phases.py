"""Voltages by the feeder's own phases, for a figure that follows each phase from the source."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

_LIVE_PU = 0.3


def phase_nodes(voltages: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """Each live phase node with its `supply`: its phase, or the one that feeds its split-phase service."""
    live = voltages["phase"].isin(["a", "b", "c"]) & (voltages["base_v_pu"] > _LIVE_PU)
    nodes = voltages[live].drop_duplicates(["bus", "phase"])
    angles = nodes.pivot(index="bus", columns="phase", values="base_angle_deg").reindex(columns=["a", "b", "c"])
    degrees = angles.to_numpy(float)
    split = (np.isfinite(degrees).sum(axis=1) == 2) & (np.cos(np.radians(_spread(degrees))) < -0.95)
    if split.all() or not split.any():
        return nodes.assign(supply=nodes["phase"])
    feeding = degrees[_nearest(~split, angles.index, branches)[split]]
    in_line = np.abs(np.cos(np.radians(feeding - np.nanmax(degrees[split], axis=1, keepdims=True))))
    supply = pd.Series(angles.columns[np.nan_to_num(in_line, nan=-1).argmax(axis=1)], angles.index[split])
    return nodes.assign(supply=nodes["bus"].map(supply).fillna(nodes["phase"]))


def _spread(degrees: np.ndarray) -> np.ndarray:
    return np.asarray(np.fmax.reduce(degrees, axis=1) - np.fmin.reduce(degrees, axis=1))


def _nearest(wanted: np.ndarray, buses: pd.Index, branches: pd.DataFrame) -> np.ndarray:
    """For each bus, the wanted one that is fewest branches away; itself if none is connected."""
    ends = np.array([buses.get_indexer(branches[end]) for end in ("from_bus", "to_bus")])
    ends = ends[:, (ends >= 0).all(axis=0)]
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(buses),) * 2)
    found = csgraph.dijkstra(graph, False, np.flatnonzero(wanted), True, unweighted=True, min_only=True)[2]
    return np.where(found >= 0, found, np.arange(len(buses)))


def spans(nodes: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """Both ends of each phase of each branch, as `_from` and `_to`."""
    ends = nodes.drop_duplicates(["bus", "supply"]).drop(columns="phase").rename(columns={"supply": "phase"})
    starts = branches[["from_bus", "to_bus"]].drop_duplicates().merge(ends, left_on="from_bus", right_on="bus")
    return starts.merge(ends, left_on=["to_bus", "phase"], right_on=["bus", "phase"], suffixes=("_from", "_to"))
