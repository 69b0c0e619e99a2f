"""The verdict on an optimised period, and the lower bound on its objective."""

from dataclasses import replace

import numpy as np

from cosim.opf.outcome import gap_percent
from cosim.opf.periods.horizon import period_lower_bound
from cosim.workflows.summary import Json
from cosim.workflows.timeseries.assembly import Gathered
from cosim.workflows.timeseries.job import Job
from cosim.workflows.timeseries.ledger import Ledger
from cosim.workflows.timeseries.planning import days_are_independent, reserves_over
from cosim.workflows.timeseries.totals import Verdict, first_of, objective_totals

_APART = "The steps do not depend on one another, so the period's lower bound is the sum of theirs."
_COUPLED = (
    "No schedule within the study's limits beats the period's lower bound, even with the whole period known in "
    "advance. A step's own bound holds only with {} as dispatched in that step, so theirs do not add up to it."
)
_SHORTFALL = 1e-3  # of a battery's usable energy
_NOISE_PERCENT = 0.01


def optimum_figures(job: Job, gathered: Gathered) -> tuple[Verdict, Json]:
    steps, ties = gathered.steps, job.ties
    bound, why_none = _lower_bound(job, gathered)
    status, reason = _trouble(job, gathered)
    base, validated = objective_totals(gathered)
    if status is None and validated is not None and bound is not None:
        gap = gap_percent(validated, bound, base)
        beaten = "the schedule that OpenDSS confirms is better than the model's bound"
        bound, why_none = (None, beaten) if gap < -_NOISE_PERCENT else (min(bound, validated), None)
        status = "optimal" if bound is not None and gap <= job.options.gap_percent else "feasible"
    elif status is not None:
        bound, why_none = None, why_none or "the schedule does not meet every limit"
    held = {"the batteries": ties.batteries, "the shedding": ties.budgets_kwh, "the taps and banks": ties.operations}
    meaning = _COUPLED.format(" and ".join(name for name, any_of in held.items() if any_of)) if ties else _APART
    counts = steps.reindex(columns=["atoms", "iterations", "plan_iterations", "shortcut"]).fillna(0).astype(int)
    solver = {
        "name": job.options.solver,
        "atoms": counts["atoms"].max(),
        "iterations": counts["iterations"].iloc[0],
        "total_iterations": counts["iterations"].sum() + counts["plan_iterations"].sum(),
        "steps_without_relaxation": counts["shortcut"].sum(),
        "converged": not (steps.reindex(columns=["converged", "plan_converged"]) == 0).any(axis=None),
    }
    more = {"solver": solver, "horizon": _horizon(gathered), "warnings": _warnings(gathered)}
    return Verdict(status or "feasible", reason, bound, why_none, meaning), more


def _trouble(job: Job, gathered: Gathered) -> tuple[str | None, str | None]:
    steps = gathered.steps
    for status, what in (("infeasible", "cannot meet the limits"), ("failed", "failed"), ("fail", "broke a limit")):
        if (chosen := steps["status"] == status).any():
            return status, first_of(steps[chosen], what)
    daily, days = days_are_independent(job.study, job.ties), job.period.timeline.days
    ends = np.flatnonzero(np.diff(days, append=days[-1] + 1)) if daily else [len(days) - 1]
    for frame in gathered.frames("storage"):
        for row in frame[frame["number"].isin(ends)].itertuples():
            goal_kwh = (job.ties.initial_kwh if daily else job.ties.final_kwh)[row.resource]
            off_kwh = abs(goal_kwh - row.stored_kwh) if daily else goal_kwh - row.stored_kwh
            if off_kwh > _SHORTFALL * row.kwh:
                return "failed", f"{row.resource} holds {row.stored_kwh:.6g} kWh at {row.time}, and not {goal_kwh:.6g}"
    return None, None


def _lower_bound(job: Job, gathered: Gathered) -> tuple[float | None, str | None]:
    steps, ties, hours = gathered.steps, job.ties, job.period.timeline.step_hours
    if (unproven := steps["lower_bound"].isna()).any():
        return None, first_of(steps[unproven], "with no bound")
    if not ties:
        return float(steps["lower_bound"].sum() * hours), None
    if not np.isfinite(steps["floor"]).all():
        return None, first_of(steps[~np.isfinite(steps["floor"])], "with no bound that holds for every schedule")
    if not ties.flows:
        return float(steps["floor"].sum() * hours), None
    slopes, low, high = (
        steps[[f"{name}_{k}" for k in range(len(ties.flows))]].to_numpy() for name in ("slope", "low", "high")
    )
    floors, days, daily = steps["floor"].to_numpy(), job.period.timeline.days, days_are_independent(job.study, ties)
    goals, total = list((ties.initial_kwh if daily else ties.final_kwh).values()), 0.0
    for part in np.split(np.arange(len(days)), np.flatnonzero(np.diff(days)) + 1 if daily else []):
        reserves = reserves_over(range(part[0], part[-1] + 1), job.period, ties, Ledger(), goals)
        total += period_lower_bound(
            floors[part], slopes[part], low[part], high[part], replace(reserves, ends_exactly=daily)
        )
    return total * hours, None


def _horizon(gathered: Gathered) -> Json | None:
    steps = gathered.steps
    if "plan_iterations" not in steps:
        return None
    return {
        "plans": steps["plan_iterations"].notna().sum(),
        "atoms": int(steps["plan_atoms"].max()),
        "iterations": int(steps["plan_iterations"].sum()),
        "converged": not (steps["plan_converged"] == 0).any(),
    }


def _warnings(gathered: Gathered) -> list[str]:
    texts = {
        "converged": "The solver did not converge in {:,} step(s). Their dispatches and bounds still hold.",
        "plan_converged": "The solver did not converge on {:,} horizon(s), so the gap may be wider than it need be.",
        "plan_found": "{:,} horizon(s) had no plan within the limits, so storage idled there unless a step needed it.",
    }
    counts = {name: (gathered.steps[name] == 0).sum() for name in texts if name in gathered.steps}
    return [texts[name].format(count) for name, count in counts.items() if count]
