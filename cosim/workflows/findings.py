"""All that was found about one instant, and the Result that is made of it."""

from dataclasses import dataclass, field
from typing import Any

from cosim.dispatch.bench import Bench, Case
from cosim.dispatch.binding import Binding
from cosim.opf.outcome import Outcome


@dataclass(frozen=True)
class Findings:
    bench: Bench
    frozen: Case | None
    live: Case | None
    outcome: Outcome | None = None
    relaxed: Case | None = None
    verdict_from: str = "frozen"  # or "live"
    generator_trip: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def binding(self) -> Binding:
        return self.bench.binding

    @property
    def cases(self) -> dict[str, Case]:
        cases = {"base": self.bench.base, "frozen": self.frozen, "live": self.live}
        return {name: case for name, case in cases.items() if case is not None}

    @property
    def judged(self) -> Case | None:
        """The replay that gives the verdict."""
        return self.cases.get(self.verdict_from)
