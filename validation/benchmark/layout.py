"""The shape of one made-up distribution feeder: its poles, conductors and customers."""

import cmath
import math
import random
from dataclasses import dataclass, field

PRIMARY_KV = 12.47
POWER_FACTOR = 0.95
_THREE_PHASE_SHARE = 0.25  # of the nodes
_MAIN_LINE_SHARE = 0.4  # of the three-phase poles
_WANTED_DROP_PU = 0.045  # along the primary; transformers and service cables add their own
_STRETCH = (0.3, 5.0)  # from town to country: the limits of the factor on every span


@dataclass(frozen=True)
class Conductor:
    name: str
    phases: int
    ohm_per_km: complex  # positive sequence, or the loop of one phase and its neutral
    amps: float


# Lightest first. Typical figures for overhead aluminium on crossarms.
CONDUCTORS = (
    Conductor("lateral", 1, 1.30 + 0.88j, 180),
    Conductor("light", 3, 0.70 + 0.50j, 230),
    Conductor("medium", 3, 0.37 + 0.46j, 340),
    Conductor("heavy", 3, 0.19 + 0.39j, 530),
)


@dataclass
class Pole:
    parent: int  # -1 for the substation's bus
    phase: int  # 1, 2 or 3; 0 for all three
    span: complex  # from the parent, in km east and north
    houses_kw: list[float] = field(default_factory=list)  # behind one centre-tapped transformer
    business_kw: float = 0.0  # behind one three-phase transformer
    phase_kw: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])  # what its span carries

    @property
    def kw(self) -> float:
        return sum(self.houses_kw) + self.business_kw

    @property
    def carried_kw(self) -> float:
        return sum(self.phase_kw)

    @property
    def node_count(self) -> int:
        secondary = 2 + 2 * len(self.houses_kw) if self.houses_kw else 3 if self.business_kw else 0
        return (1 if self.phase else 3) + secondary

    @property
    def conductor(self) -> Conductor:
        """The lightest that the span's load takes to no more than a third of its rating."""
        if self.phase:
            return CONDUCTORS[0]
        amps = self.carried_kw / POWER_FACTOR / (math.sqrt(3) * PRIMARY_KV)
        return next((conductor for conductor in CONDUCTORS[1:] if amps <= conductor.amps / 3), CONDUCTORS[-1])


def lay_out_feeder(node_count: int, chance: random.Random) -> list[Pole]:
    """A three-phase main line with branches, and single-phase laterals. Each pole comes after its parent."""
    poles = _three_phase_poles(max(3, round(node_count * _THREE_PHASE_SHARE / 3)), chance)
    _add_laterals(poles, node_count - sum(pole.node_count for pole in poles), chance)
    for pole in reversed(poles):
        for k in range(3):
            pole.phase_kw[k] += pole.kw * (pole.phase == k + 1 if pole.phase else 1 / 3)
            if pole.parent >= 0:
                poles[pole.parent].phase_kw[k] += pole.phase_kw[k]
    stretch = min(max(_WANTED_DROP_PU / _largest_drop_pu(poles), _STRETCH[0]), _STRETCH[1])
    for pole in poles:
        pole.span *= stretch
    return poles


def _street(poles: list[Pole], parent: int, phase: int, count: int, chance: random.Random) -> list[Pole]:
    """Adds a run of poles that leaves its parent's street at about a right angle."""
    turn = chance.choice([-1, 1]) * math.pi / 2
    heading = cmath.phase(poles[parent].span) + turn if poles else chance.uniform(0, math.tau)
    for _ in range(count):
        heading += chance.gauss(0, 0.08)
        poles.append(Pole(parent, phase, cmath.rect(chance.uniform(0.04, 0.09), heading)))
        parent = len(poles) - 1
    return poles[-count:]


def _three_phase_poles(count: int, chance: random.Random) -> list[Pole]:
    poles: list[Pole] = []
    _street(poles, -1, 0, math.ceil(count * _MAIN_LINE_SHARE), chance)
    while len(poles) < count:
        _street(poles, chance.randrange(len(poles)), 0, min(chance.randint(5, 30), count - len(poles)), chance)
    for pole in chance.sample(poles, math.ceil(count / 50)):
        pole.business_kw = round(chance.uniform(40, 140), 1)
    return poles


def _add_laterals(poles: list[Pole], nodes_left: int, chance: random.Random) -> None:
    three_phase_count, phase_kw = len(poles), dict.fromkeys((1, 2, 3), 0.0)
    while nodes_left > 0:
        forks = len(poles) > three_phase_count and chance.random() < 0.3
        parent = chance.randrange(three_phase_count, len(poles)) if forks else chance.randrange(three_phase_count)
        phase = poles[parent].phase or min(phase_kw, key=phase_kw.__getitem__)
        street = _street(poles, parent, phase, min(chance.randint(2, 12), math.ceil(nodes_left / 6)), chance)
        for pole in street:
            if pole is street[-1] or chance.random() < 0.4:
                pole.houses_kw = [round(chance.triangular(1, 8, 3), 2) for _ in range(chance.randint(1, 4))]
            phase_kw[phase] += pole.kw
            nodes_left -= pole.node_count


def _largest_drop_pu(poles: list[Pole]) -> float:
    """The planner's estimate, (R P + X Q) / V^2, added up from the substation on the heaviest phase."""
    drops: list[float] = []
    for pole in poles:
        ohm = pole.conductor.ohm_per_km * abs(pole.span)
        heaviest_kw = 3 * max(pole.phase_kw)
        returning_kw = 0.0 if pole.phase else heaviest_kw - pole.carried_kw  # unbalance drops again in the neutral
        mw = (heaviest_kw + returning_kw) / 1e3
        own = mw * (ohm.real + ohm.imag * math.tan(math.acos(POWER_FACTOR))) / PRIMARY_KV**2
        drops.append(own + (drops[pole.parent] if pole.parent >= 0 else 0.0))
    return max(drops)
