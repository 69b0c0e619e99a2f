"""Where the feeder's controls have left things, as commands that put any copy of the circuit there."""

from cosim.network.feeder import Feeder
from cosim.opendss.engine import Engine
from cosim.opendss.replay_edits import BankStates, Edit, TapRatio, quoted

_SWITCHES = ("swtcontrol", "relay", "recloser", "fuse")
_INVERTER_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher")


def frozen_commands(engine: Engine, feeder: Feeder) -> tuple[str, ...]:
    """Taps, bank states and the switches that protection operates. `feeder` is the engine's solved instant."""
    equipment = feeder.equipment
    taps = [TapRatio(unit.name, unit.winding, round(unit.tap, 12)) for unit in equipment.regulators]
    banks = [BankStates(bank.name, bank.states, True) for bank in equipment.capacitors if bank.controls]
    edits: list[Edit] = [*taps, *banks]
    return (*(command for edit in edits for command in edit.commands()), *_switch_commands(engine))


def controls_inverters(engine: Engine) -> bool:
    """Whether a control sets the power of generators, PV systems or batteries."""
    return not engine.controls_are_off and any(len(engine.native.batch(kind).enabled()) for kind in _INVERTER_CONTROLS)


def _switch_commands(engine: Engine) -> list[str]:
    commands = []
    for kind in _SWITCHES:
        controls = engine.native.batch(kind).enabled()
        for element, terminal in zip(controls.texts("SwitchedObj"), controls.integers("SwitchedTerm"), strict=True):
            if element and engine.dss.Circuit.SetActiveElement(element) >= 0:
                commands += _terminal_commands(engine, quoted(element.lower()), int(terminal))
    return list(dict.fromkeys(commands))


def _terminal_commands(engine: Engine, name: str, terminal: int) -> list[str]:
    element = engine.dss.CktElement
    phases = range(1, element.NumPhases() + 1)
    is_open = [bool(element.IsOpen(terminal, phase)) for phase in phases]
    if len(set(is_open)) == 1:
        return [f"{'Open' if is_open[0] else 'Close'} {name} term={terminal}"]
    return [f"{'Open' if is_open[phase - 1] else 'Close'} {name} term={terminal} cond={phase}" for phase in phases]
