"""Optimal dispatch for OpenDSS feeders, checked in OpenDSS, with a proven gap.

Only the names in `__all__` are public. Each is imported on first use, so that the command starts quickly.
"""

import importlib

__version__ = "0.1.0"

_HOMES = {
    "InputError": "cosim.errors",
    "Result": "cosim.results.result",
    "Study": "cosim.study.schema",
    "load_result": "cosim.results.loading",
    "load_study": "cosim.study.loading",
    "run": "cosim.workflows.run",
    "run_timeseries": "cosim.workflows.timeseries",
    "validate": "cosim.workflows.validate",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
