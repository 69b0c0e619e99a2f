"""Immutable results, and their files."""

from cosim.results.files import TableFile
from cosim.results.loading import load_result
from cosim.results.result import Result

__all__ = ["Result", "TableFile", "load_result"]
