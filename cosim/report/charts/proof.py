"""The objective against its bound, and how the solver got there."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cosim.report.charts import canvas
from cosim.report.charts.canvas import BLUE, GREEN, SERIES, Margins, Style

_RESIDUALS = {"feasibility": "Feasibility", "coordination": "Coordination", "step": "Step"}
_MOST_POINTS = 1500


def objective(marks: Mapping[str, tuple[float, str, str]], axis: str, bound: float | None) -> Figure:
    """`marks` has each row's value, its text and its colour. What lies under the bound is shaded."""
    margins = Margins(left=canvas.label_margin(list(marks)), right=0.3, top=0.1)
    figure, (axes,) = canvas.panels(0.3 * len(marks) + 0.65, margins=margins, grid="x")
    values = [value for value, _, _ in marks.values()]
    spread = max(max(values) - min(values), 1e-3 * abs(max(values)), 1e-9)
    left = min(values) - 0.2 * spread
    for row, (value, text, colour) in enumerate(marks.values()):
        canvas.dots(axes, [value], [row], colour, markersize=9)
        axes.annotate(text, (value, row), (9, 0), textcoords="offset points", va="center")
    if bound is not None:
        axes.axvspan(left, bound, color=GREEN, alpha=0.12, linewidth=0)
        axes.annotate("Ruled out", (left, -0.5), (5, -3), textcoords="offset points", va="top", color=GREEN)
    canvas.name_rows(axes, list(marks))
    axes.set(xlim=(left, max(values) + 0.2 * spread), xlabel=axis)
    return figure


def convergence(history: pd.DataFrame, axis: str) -> Figure:
    figure, (residuals, value) = canvas.panels(2.9, 1, 2, Margins(top=0.55, between=1.05))
    kept = history.iloc[np.unique(np.linspace(0, len(history) - 1, min(len(history), _MOST_POINTS)).astype(int))]
    look: Style = {"marker": "o", "markersize": 3} if len(kept) < 10 else {}
    keys = []
    for (column, name), colour in zip(_RESIDUALS.items(), SERIES, strict=False):
        if column in kept and (kept[column] > 0).any():
            # Plotting the exponent avoids a log axis, whose many ticks and typeset labels are slow to draw.
            exponents = np.log10(kept[column].where(kept[column] > 0))
            keys += residuals.plot(kept["iteration"], exponents, color=colour, label=name, linewidth=1.1, **look)
    residuals.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    residuals.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"{10.0 ** min(exponent, 300):.0e}"))
    canvas.title(residuals, "Residuals")
    value.plot(kept["iteration"], kept["objective"], color=BLUE, linewidth=1.1, **look)
    settled = kept["objective"].iloc[len(kept) // 10 :]
    if np.isfinite(settled).all() and (spread := float(np.ptp(settled))) > 0:  # the first swings would flatten the rest
        spread = max(spread, 0.02 * abs(settled.iloc[-1]))
        value.set_ylim(settled.min() - spread, settled.max() + spread)
    canvas.title(value, "The relaxation's objective")
    value.set_ylabel(axis)
    for axes in (residuals, value):
        axes.set_xlabel("Iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    canvas.legend(figure, keys, corner="upper left")
    return figure
