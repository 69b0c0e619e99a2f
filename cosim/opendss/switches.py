"""Keeps the switches that protection operates where a script left them."""

from collections.abc import Iterator
from contextlib import contextmanager

from cosim.opendss.native import Native

_OPERATORS = ("swtcontrol", "relay", "recloser", "fuse")


@contextmanager
def switches_kept(native: Native) -> Iterator[None]:
    """`Set Mode` resets every control, which would close a fused tie that the script had opened."""
    names = {name for kind in _OPERATORS for name in native.batch(kind).texts("SwitchedObj") if name}
    switches = [native.named(kind.lower(), [bare]) for kind, _, bare in (name.partition(".") for name in names)]
    before = [set(switch.open_conductors(0)) for switch in switches]
    yield
    for switch, was_open in zip(switches, before, strict=True):
        for terminal, conductor in was_open.symmetric_difference(switch.open_conductors(0)):
            switch.set_open(terminal, conductor, (terminal, conductor) in was_open)
