"""Loads whose power jumps at the edge of a voltage band, as OpenDSS's models 3 and 4 do at Vminpu and Vmaxpu.

Close to such an edge the power flow can have two solutions, and which one OpenDSS finds depends on where it starts.
"""

import numpy as np

from cosim.arrays import Complexes
from cosim.network.ports import Ports, voltages_across

_NEAR = 0.02  # of the rated voltage; further than a jump moves it
_BESIDE = 1e-9
_LEAST_JUMP = 1e-6  # of the nominal power


def is_near_a_jump(ports: Ports, v_pu: Complexes) -> bool:
    m = np.abs(voltages_across(ports, v_pu)) / ports.rated_pu
    for law in (ports.p_law, ports.q_law):
        rows, edge = np.nonzero(np.abs(law.edges - m[:, None]) < _NEAR)
        near, at = law.take(rows), law.edges[rows, edge]
        if (np.abs(near.share(at + _BESIDE) - near.share(at - _BESIDE)) > _LEAST_JUMP).any():
            return True
    return False
