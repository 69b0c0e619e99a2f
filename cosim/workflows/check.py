"""`cosim check`: what the feeder holds, what is wrong with the input, and how closely the model matches OpenDSS."""

from collections import Counter
from typing import Any

import numpy as np

from cosim.dispatch.binding import Binding
from cosim.errors import InputError
from cosim.results.result import FORMAT, plain
from cosim.study import Problems, Study, load_study
from cosim.study.loading import StudyError
from cosim.workflows.opening import StudySource, open_bench
from cosim.workflows.solving import LARGEST_MODEL_ERROR_PU, model_error_pu
from cosim.workflows.summary import case_figures, feeder_counts, limit_settings


def check(study: StudySource = "ieee13") -> dict[str, Any]:
    """Read a study and its feeder, and solve the base case. Nothing is optimised, and nothing is written.

    Returns what `cosim check --json` prints. `ok` says that cosim's own power flow reproduces OpenDSS's.
    Raises `InputError` with every problem that was found.
    """
    study = load_or_explain(study)
    with open_bench(study) as (bench, _):
        binding, error_pu = bench.binding, model_error_pu(bench.binding.feeder)
        warnings = [*binding.site.engine.warnings, *binding.feeder.warnings, *binding.warnings]
        broken = sorted(bench.base.violations, key=lambda violation: (violation.limit, -violation.excess))
        findings = {
            "format": FORMAT,
            "study": study.name,
            "ok": error_pu <= LARGEST_MODEL_ERROR_PU,
            "model_error_pu": error_pu,
            "feeder": _contents(binding),
            "minimize": study.minimize,
            "limits": limit_settings(binding),
            "resources": Counter(resource.name.partition(".")[0] for resource in binding.resources),
            "base": case_figures(bench.base),
            "base_violations": [violation._asdict() for violation in broken],
            "not_modelled": binding.not_modelled,
            "warnings": list(dict.fromkeys(warnings)),
        }
    return dict(plain(findings))


def load_or_explain(source: StudySource) -> Study:
    """As `load_study`, but a file with faults in its keys has its names held against the feeder too."""
    try:
        return load_study(source)
    except StudyError as error:
        problems = Problems()
        problems.found.extend(error.problems)
        if error.outline:
            with problems.gather(), open_bench(error.outline):
                pass
        raise InputError(*problems.found) from None


def _contents(binding: Binding) -> dict[str, Any]:
    feeder = binding.feeder
    buses, kinds = feeder.buses, Counter(feeder.elements.kinds)
    line_kv = (buses.base_kv * buses.line_base_pu)[buses.energised]
    load_kva = sum(feeder.ports.nominal_kva[load.ports].sum() for load in feeder.equipment.loads)
    return feeder_counts(binding) | {
        "file": str(binding.study.feeder),
        "dead_buses": np.count_nonzero(~buses.energised),
        "sources": np.count_nonzero(feeder.elements.is_source),
        "lines": kinds["line"],
        "transformers": kinds["transformer"],
        "reactors": kinds["reactor"],
        "load_kw": complex(load_kva).real,
        "load_kvar": complex(load_kva).imag,
        "voltage_levels_kv": sorted({float(f"{kv:.4g}") for kv in np.unique(line_kv)}, reverse=True),
    }
