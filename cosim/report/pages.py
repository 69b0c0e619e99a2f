"""The pages, each a table of contents."""

from cosim.report.blocks import Page, filled
from cosim.report.saved import Saved
from cosim.report.sections import dispatch, feeder, limits, proof, record
from cosim.report.sections.verdict import verdict


def page_of(saved: Saved) -> Page:
    return _instant(saved)


def _instant(saved: Saved) -> Page:
    layout = feeder.layout_of(saved)
    sections = [
        limits.broken_limits(saved),
        feeder.voltage_section(saved, layout),
        feeder.before_and_after(saved),
        proof.optimality(saved),
        dispatch.setpoints(saved),
        dispatch.live_controls(saved),
        limits.loading_and_unbalance(saved),
        proof.solver(saved),
        record.warnings(saved),
        record.repeat(saved),
    ]
    subject = "Validation of a dispatch" if saved.command == "validate" else "Optimal dispatch"
    return Page(subject, saved.name, record.subtitle(saved), verdict(saved), filled(sections))
