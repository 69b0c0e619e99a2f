"""Where the model and OpenDSS differ, moves the problem's limits by the difference."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Complexes, Reals
from cosim.dispatch.binding import Binding
from cosim.dispatch.reading import Reading
from cosim.opf.problem import Limit, MagnitudeLimit, Problem, RatioLimit


def corrected_problem(binding: Binding, model_v_pu: Complexes, reading: Reading) -> Problem:
    """`model_v_pu` and `reading` are of one dispatch. Near it, the new limits hold in the model when OpenDSS's do."""
    limits = tuple(_shifted(check.limit, model_v_pu, check.measure(reading)) for check in binding.checks)
    return replace(binding.problem, limits=limits)


def _shifted(limit: Limit, v_pu: Complexes, measured: Reals) -> Limit:
    if isinstance(limit, MagnitudeLimit):
        modelled = np.diff(limit.phasors.matrix.indptr) > 0
        error = np.where(modelled, measured - np.abs(limit.phasors.at(v_pu)), 0.0)
        return replace(limit, low=np.where(limit.low > 0, limit.low - error, 0.0), high=limit.high - error)
    if isinstance(limit, RatioLimit):
        error = measured - np.abs(limit.numerator.at(v_pu) / limit.denominator.at(v_pu))
        return replace(limit, high=np.maximum(limit.high - error, 0.0))
    error_kw = float(measured[0] - np.vdot(limit.currents.at(v_pu), limit.voltages.at(v_pu)).real)
    return replace(limit, low_kw=limit.low_kw - error_kw, high_kw=limit.high_kw - error_kw)
