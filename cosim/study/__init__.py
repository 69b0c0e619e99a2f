"""What the user asks: the study, its file, and the tables that go with it."""

from cosim.study.loading import load_study
from cosim.study.names import Problems, command_safe, did_you_mean, match_names
from cosim.study.resources import Capacitor, DemandResponse, Generator, Pv, Regulator, Storage
from cosim.study.schema import Study

__all__ = [
    "Capacitor",
    "DemandResponse",
    "Generator",
    "Problems",
    "Pv",
    "Regulator",
    "Storage",
    "Study",
    "command_safe",
    "did_you_mean",
    "load_study",
    "match_names",
]
