"""Spares the engine its search for a doubled name, which makes the time to compile grow with the square of the size."""

import re
from typing import Any

_NEW = re.compile(r"""new\s+(?:object\s*=\s*)?(?:"([^"@]+)"|(\w+\.[^\s,=!@/]+))(?:[\s,]|$)""", re.IGNORECASE)
_WORTHWHILE = 200  # definitions in a row


class Register:
    """Knows every name that has been defined, and turns the search off while new names come."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self._seen: set[str] | None = {"vsource.source"}  # None once a name could not be made out
        self._run = 0
        self._is_off = False

    def before_new(self, line: str) -> None:
        match = _NEW.match(line)
        name = (match[1] or match[2]).lower() if match else ""
        if "." not in name:
            self._seen = None
        if self._seen is None or name in self._seen or name.startswith("circuit."):
            self.restore()
            return
        self._seen.add(name)
        self._run += 1
        if self._run == _WORTHWHILE and self._dss.Basic.NumCircuits() and not self._dss.Settings.AllowDuplicates():
            self._dss.Settings.AllowDuplicates(True)
            self._is_off = True

    def restore(self) -> None:
        """Call it before any command that could clear the circuit or set its options, and at the end."""
        if self._is_off:
            self._dss.Settings.AllowDuplicates(False)
        self._run, self._is_off = 0, False
