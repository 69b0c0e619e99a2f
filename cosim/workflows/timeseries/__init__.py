"""Studies over time."""

from cosim.workflows.timeseries.run import run_timeseries

__all__ = ["run_timeseries"]
