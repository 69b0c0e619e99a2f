"""The solved circuit in the engine's own units: its nodes, what is wired to them, and their voltages."""

from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Indices
from cosim.network.bases import Ratings
from cosim.network.ports import GROUND
from cosim.network.wiring import Connections
from cosim.opendss import devices
from cosim.opendss.engine import Engine
from cosim.opendss.passive import SOURCES, Passive, spread


class Circuit:
    """Nodes are counted bus by bus, with the dead ones. Valid until an element is added, disabled or rewired."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        native = engine.native
        self.node_names = native.node_names()
        self.node_bus, place = spread(native.bus_counts("NumNodes"))
        parts = [name.rpartition(".") for name in self.node_names]
        self.bus_names = tuple(parts[k][0] for k in np.flatnonzero(place == 0).tolist())
        self.node_number = np.array([int(part[2]) for part in parts], np.intp)
        index = {name: k for k, name in enumerate(self.node_names)}
        numbered = np.array([GROUND, *(index[name] for name in native.numbered_node_names())], np.intp)
        self.passive = Passive(native)
        self.conductor_node = numbered[self.passive.all.node_numbers()]
        self.devices = {
            kind: devices.Devices(engine, kind, native.batch(kind).enabled(), numbered) for kind in devices.KINDS
        }

    def volts(self) -> Complexes:
        """By node, with a last 0 for the earth."""
        return np.append(self.engine.native.node_volts(), 0)

    @cached_property
    def conductor_bus(self) -> Indices:
        """A terminal with every conductor on the earth counts as on the element's first bus."""
        passive = self.passive
        bus = np.append(self.node_bus, GROUND)[self.conductor_node]
        starts = passive.position == 0
        of_terminal = np.maximum.reduceat(bus, np.flatnonzero(starts))[np.cumsum(starts) - 1]
        of_element = np.maximum.reduceat(bus, passive.first[:-1]).clip(0)[passive.element]
        return np.where(of_terminal == GROUND, of_element, of_terminal)

    @cached_property
    def _source_ends(self) -> Indices:
        """The two conductors of each phase of each source."""
        passive = self.passive
        near = np.flatnonzero(passive.of(*SOURCES)[passive.element] & (passive.terminal == 0))
        return np.column_stack([near, near + passive.width[passive.element[near]]])

    @cached_property
    def _voltage_source_ends(self) -> Indices:
        return self._source_ends[self.passive.of("vsource")[self.passive.element[self._source_ends[:, 0]]]]

    @cached_property
    def connections(self) -> Connections:
        passive, node, windings = self.passive, self.conductor_node, self.passive.windings
        entries = passive.admittance_s.tocoo()
        joined = (entries.row < entries.col) & (entries.data != 0)
        ends = np.column_stack([windings.plus, windings.minus])
        closed = passive.is_closed[windings.plus]
        # A core's windings follow one another at a distance of the element's number of phases.
        later = np.flatnonzero(windings.winding > 0)
        first = later - windings.winding[later] * passive.phases[windings.element[later]]
        on_core = np.column_stack([first, later])[closed[first] & closed[later]]
        groups = self.devices.values()
        sources = node[self._source_ends].ravel()
        return Connections(
            node_bus=self.node_bus,
            node_number=self.node_number,
            coupled=node[np.column_stack([entries.row[joined], entries.col[joined]])],
            through=node[passive.series_pairs()],
            windings=node[np.vstack([self._voltage_source_ends, ends[closed]])],
            transformed=node[ends].max(axis=1)[on_core],
            ports=np.vstack([np.column_stack([group.plus, group.minus]) for group in groups]),
            wye_ports=np.concatenate([~group.delta[group.device] for group in groups]),
            sources=sources[sources != GROUND],
        )

    def ratings(self) -> Ratings:
        """Of `connections.windings`."""
        passive, windings = self.passive, self.passive.windings
        closed = passive.is_closed[windings.plus]
        source = passive.element[self._voltage_source_ends[:, 0]]
        kv = np.concatenate([passive.batches["vsource"].reals("BasekV")[source], windings.kv[closed]])
        return Ratings(kv, passive.phases[np.concatenate([source, windings.element[closed]])] > 1)
