"""What OpenDSS measured in one case: the base, or a replay."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Reals
from cosim.dispatch.watch import Watch
from cosim.network.feeder import State


@dataclass(frozen=True)
class Reading:
    watch: Watch
    state: State
    currents_a: Reals  # by conductor
    running_cost: float  # of the resources, per hour
    curtailed_kw: float

    @cached_property
    def measured_pu(self) -> Complexes:
        return self.watch.measured.at(self.state.v_pu)

    @cached_property
    def magnitudes_pu(self) -> Reals:
        return np.abs(self.measured_pu)

    @cached_property
    def unbalance(self) -> Reals:
        return self.watch.unbalance(self.measured_pu)

    @cached_property
    def loading(self) -> Reals:
        return self.watch.loading(self.currents_a)
