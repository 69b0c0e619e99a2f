"""The verdict on one instant, in plain words."""

from collections.abc import Callable, Mapping
from typing import Any

from cosim.report.blocks import Tile, Tone, Verdict
from cosim.report.saved import Saved
from cosim.report.sections.limits import broken, describe_violation, remedy
from cosim.report.words import brief, change, count, number, percent, proven_bound, proven_gap, pu, sentence

TONES: dict[str, Tone] = {"optimal": "good", "feasible": "good", "pass": "good"}
_QUOTED_LETTERS = 320  # of warnings, in the verdict itself
_SAID_ALREADY = ("Once the feeder's controls act", "With the controls live there is no solution")
_CONFIRMED = "OpenDSS confirms that this dispatch meets every limit"


def verdict(saved: Saved) -> Verdict:
    details = [*_why(saved), improvement(saved), _distance(saved), _base_case(saved)]
    warned = [*_instant_cautions(saved), *cautions(saved)]
    tiles = objective_tiles(saved) + tiles_by_case(saved, {"Voltages, pu": voltage_band, "Limits broken": _violations})
    return Verdict(saved.status, TONES.get(saved.status, "bad"), _headline(saved), details, warned, tiles)


def _headline(saved: Saved) -> str:
    gap = saved.part("objective").get("gap_percent")
    if saved.command == "run" and saved.part("feeder").get("resources") == 0 and saved.status != "failed":
        meets = (
            "OpenDSS confirms that the feeder meets every limit"
            if saved.status in TONES
            else "the feeder breaks its limits"
        )
        return f"There is nothing to dispatch, and {meets} as it stands."
    if saved.status in ("optimal", "feasible"):
        if gap is None:
            return f"{_CONFIRMED}. How close it is to the best is not proven."
        return f"{_CONFIRMED}, and none can be more than {proven_gap(gap)} better."
    if saved.status == "pass":
        return f"The feeder can take this dispatch: every limit holds in OpenDSS, with its controls {saved.judged}."
    if saved.status == "fail":
        return _failure(saved)
    if saved.status == "infeasible":
        return "No dispatch of these resources can meet the limits. That is proven."
    return "No dispatch was found that meets the limits, and none was ruled out."


def _failure(saved: Saved) -> str:
    if violations := saved.summary.get("violations"):
        return f"This dispatch breaks {count(violations, 'limit')} in OpenDSS, with the controls {saved.judged}."
    if not saved.part("cases", saved.judged):
        return "OpenDSS finds no solution with this dispatch."
    if saved.items("out_of_range"):
        return "This dispatch asks more of a resource than it can give."
    return "This dispatch cannot be carried out as it is given."


def _why(saved: Saved) -> list[str]:
    """Without what the headline has said."""
    rows, reason = broken(saved, saved.judged), "" if saved.status == "infeasible" else saved.summary.get("reason")
    others = [part for part in (reason or "").split("; ") if "broken with the controls" not in part]
    worst = f"The worst: {describe_violation(rows.iloc[0])}." if len(rows) else ""
    return [worst, sentence("; ".join(others)), remedy(saved), why_not_optimal(saved)]


def why_not_optimal(saved: Saved) -> str:
    if saved.status != "feasible":
        return ""
    if why := saved.part("objective").get("lower_bound_reason"):
        return f"There is no lower bound: {why.rstrip('.')}."
    return "The proof stopped short of the gap that was asked for. A longer --time-limit may narrow it."


def improvement(saved: Saved) -> str:
    base, validated = (saved.part("objective").get(key) for key in ("base", "validated"))
    if base is None or validated is None:
        return ""
    return (
        f"{saved.goal.capitalize()}: {number(validated)} {saved.unit} with the dispatch, "
        f"against {number(base)} in the base case ({change(base, validated)})."
    )


def _distance(saved: Saved) -> str:
    """Of someone else's dispatch from the best one."""
    optimum = saved.part("optimum")
    if optimum.get("status") == "infeasible":
        return "No other dispatch of the study's resources could meet the limits either. That is proven."
    if (distance := optimum.get("distance")) is None:
        return ""
    best = f"The best dispatch found within the limits gives {number(optimum['objective'])} {saved.unit}"
    if change(optimum["objective"], optimum["objective"] + distance) == "unchanged":
        return f"{best}, the same as this one."
    if distance < 0:
        return f"{best}. This one gives less only by going beyond the study's limits or resources."
    return f"{best}, which is {brief(distance)} {saved.unit} better than this one."


def _base_case(saved: Saved) -> str:
    violations = saved.part("cases", "base").get("violations")
    return f"Without a dispatch, the feeder breaks {count(violations, 'limit')}." if violations else ""


def _instant_cautions(saved: Saved) -> list[str]:
    other = "frozen" if saved.judged == "live" else "live"
    case, violations, said = saved.part("cases", saved.judged), saved.part("cases", other).get("violations"), []
    if violations and not case.get("violations"):
        when = "Once the feeder's own controls act" if other == "live" else "Until the feeder's own controls have acted"
        said.append(f"{when}, this dispatch breaks {count(violations, 'limit')}.")
    if case and other == "live" and not saved.part("cases", other):
        said.append("With the feeder's own controls live, OpenDSS finds no solution for this dispatch.")
    return said


def cautions(saved: Saved) -> list[str]:
    """What qualifies any kind of result."""
    solver, said = saved.part("solver"), []
    if solver.get("converged") is False and saved.over_time:
        said.append(f"The solver ({solver.get('name')}) did not converge at every step.")
    elif solver.get("converged") is False and solver.get("iterations"):
        said.append(
            f"The solver ({solver.get('name')}) did not converge in {count(solver['iterations'], 'iteration')}."
        )
    for part, what in (
        (saved.part("horizon"), "the plan across steps"),
        (saved.part("optimum", "solver"), "the best dispatch"),
    ):
        if part.get("converged") is False:
            said.append(f"The solver did not converge while it looked for {what}.")
    loading = saved.part("cases", saved.judged).get("max_loading") or 0
    if loading > 1.0001 and saved.status in TONES:
        said.append(f"The most loaded element is at {percent(loading)} of its rating. The study does not limit it.")
    if inexact := saved.items("not_modelled"):
        said.append(
            f"Not modelled exactly: {count(len(inexact), 'part')} of the feeder, so nothing is claimed as proven."
        )
    warnings = saved.items("warnings")
    if sum(map(len, warnings)) > _QUOTED_LETTERS:
        return [*said, f"Read the {count(len(warnings), 'warning').removeprefix('1 ')} in the section Warnings."]
    return said + [warning for warning in warnings if not warning.startswith(_SAID_ALREADY)]


def objective_tiles(saved: Saved) -> list[Tile]:
    objective, tiles = saved.part("objective"), []
    if objective.get("validated") is not None:
        note = f"base case {number(objective['base'])}" if objective.get("base") is not None else ""
        tiles.append(Tile(f"{saved.goal.capitalize()}, {saved.unit}", number(objective["validated"]), note))
    if objective.get("gap_percent") is not None and saved.status in TONES:
        bound = f"lower bound {proven_bound(objective['lower_bound'])}"
        tiles.append(Tile("Proven gap", proven_gap(objective["gap_percent"]), bound))
    return tiles


def tiles_by_case(saved: Saved, figures: Mapping[str, Callable[[Mapping[str, Any]], str]]) -> list[Tile]:
    base, case, tiles = saved.part("cases", "base"), saved.part("cases", saved.judged), []
    for name, show in figures.items():
        if case and show(case):
            tiles.append(Tile(name, show(case), f"base case {show(base)}" if show(base) else ""))
        elif show(base):
            tiles.append(Tile(name, show(base), "in the base case"))
    return tiles


def voltage_band(case: Mapping[str, Any]) -> str:
    low, high = case.get("v_min_pu"), case.get("v_max_pu")
    return "" if low is None or high is None else f"{pu(low)} to {pu(high)}"


def _violations(case: Mapping[str, Any]) -> str:
    return "" if case.get("violations") is None else f"{case['violations']:,}"
