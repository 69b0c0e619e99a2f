"""Feeds a user's scripts to the engine line by line.

The engine still parses every definition. Only the commands that name files or show things are looked at here, so that
a script from any computer runs, writes nothing beside itself, and an error has a file and a line.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dss_python_backend import ffi, lib

from cosim.errors import InputError
from cosim.opendss import paths

# These report, draw or write, and leave the circuit as it is.
_SKIPPED = frozenset(
    ["show", "plot", "export", "dump", "save", "help", "about", "panel", "fileedit", "formedit", "visualize", "top", "di_plot", "comparecases", "yearlycurves", "alignfile", "cvrtloadshapes", "distribute", "rephase", "vdiff", "uuids", "quit", "comhelp", "exportoverloads", "exportvviolations", "_showcontrolqueue", "addbusmarker", "clearbusmarkers", "connect", "disconnect", "giscoords", "wait"]
)
_COORDINATES = frozenset({"buscoords", "latlongcoords"})
_PARALLEL = frozenset({"newactor", "clone", "solveall", "abort"})
_IGNORED_OPTIONS = frozenset({"editor", "recorder", "log", "querylog", "tracecontrol", "showexport", "casename"})
_CONTROL_LIMIT = 485  # the engine's number for "Max Control Iterations Exceeded"
_DEEPEST = 50

_VALUE = r"""(?:"([^"]*)"?|'([^']*)'?|\(([^)]*)\)?|\[([^\]]*)\]?|\{([^}]*)\}?|([^\s,=!]+))"""
_VERB = re.compile(r"""[\s,]*["']?([^\s,=!"']*)["']?\s*(=?)""")
_ARGUMENT = re.compile(rf"[\s,]*(?:[\w%]+\s*=\s*)?{_VALUE}")
_OPTION = re.compile(rf"([\w%]+)\s*=\s*{_VALUE}")
_DATA_FILE = re.compile(
    r"""(?<![\w%-])((?:pqcsv|csv|sng|dbl)(?:f|fi|fil|file)?|file)\s*=\s*"""
    r"""(?:"([^"]*)"|'([^']*)'|\(([^)]*)\)|\[([^\]]*)\]|([^\s,)\]}"'!]+))""",
    re.IGNORECASE,
)
_MAY_NAME_FILE = re.compile(r"file|csv|sng|dbl", re.IGNORECASE)
_COMMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^!/]|/(?!/))*)""")
_PLAIN_PATH = re.compile(r"[\w./\\:~-]+", re.ASCII)
_REMEDIES = (
    ("unknown command", "Correct the command's spelling, or start the line with ! if it is a comment."),
    ("unknown parameter", "Correct the property's name."),
    ("create a circuit", "Name the master file, the one with `New Circuit`, as the feeder."),
    ("no active circuit", "Name the master file, the one with `New Circuit`, as the feeder."),
    ("not found", "Define it before this line, or correct its name."),
    ("duplicate", "Give the element another name, or use `Edit` to change the earlier one."),
    ("conversion", "Write a number there, with a point for the decimal mark."),
)


def _value(match: re.Match[str], first: int = 1) -> str:
    return next((group for group in match.groups()[first - 1 :] if group is not None), "")


def _commands(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are outside comments."""
    in_block = False
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        line = line.strip(" \t\x1a\ufeff\xa0")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


class ScriptRunner:
    """Runs users' commands in one context, and remembers the files that they read."""

    def __init__(self, dss: Any, scratch: Path, folder: Path) -> None:
        self.files: dict[Path, None] = {}
        self.warnings: list[str] = []
        self.folder = folder  # what relative paths start from
        self._dss, self._scratch = dss, scratch
        self._context = dss._api_util.ctx
        self._error = lib.ctx_Error_Get_NumberPtr(self._context)
        executive = dss.Executive
        self._known = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._verbs: dict[str, str] = {}
        self._open: list[Path] = []

    def run_file(self, path: Path, stay: bool = False) -> None:
        """As `Redirect`, or with `stay` as `Compile`, after which paths start from the file's folder."""
        if path in self._open or len(self._open) >= _DEEPEST:
            raise InputError(f"{self._open[-1]}: it redirects back to {path.name}, for ever. Remove that Redirect.")
        try:
            text = paths.decode(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.") from None
        if text[:1000].rstrip("\0").count("\0") > 2:
            raise InputError(f"{path}: this is not a text file. Name the feeder's master .dss script.")
        self.files[path] = None
        before, self.folder = self.folder, path.parent
        self._open.append(path)
        try:
            for number, line in _commands(text.replace("\0", " ")):
                self._run(line, path, number)
        finally:
            self._open.pop()
            if not stay:
                self.folder = before

    def run_text(self, text: str, where: str) -> None:
        for _, line in _commands(text):
            self._run(line, where, 0)

    def _run(self, line: str, source: Path | str, number: int) -> None:
        try:
            if command := self._prepare(line):
                self._send(command)
        except _Refused as refusal:
            place = f"{source}, line {number}" if number else source
            raise InputError(f"{place}: {refusal}\n    {line[:200]}") from None

    def _send(self, command: str) -> None:
        lib.ctx_Text_Set_Command(self._context, command.encode(errors="replace"))
        if code := self._error[0]:
            self._error[0] = 0
            message = ffi.string(lib.ctx_Error_Get_Description(self._context)).decode(errors="replace")
            if code != _CONTROL_LIMIT:  # the base case is solved afterwards, with a higher limit
                cause = " ".join(message.split()).rstrip(".")
                remedy = next((text for sign, text in _REMEDIES if sign in cause.lower()), "Correct this line.")
                raise _Refused(f"OpenDSS says: {cause}. {remedy}")

    def _prepare(self, line: str) -> str:
        """What the engine is to be given for a line, if anything."""
        head = _VERB.match(line)
        assert head
        verb, rest = "" if head[2] else self._verb(head[1]), line[head.end() :]
        if verb in _SKIPPED:
            return ""
        if verb == "doscmd":
            raise _Refused("DOScmd would run a shell command, which is not allowed. Remove the line.")
        if verb in _PARALLEL:
            raise _Refused("parallel actors are not supported. Name a script that builds one circuit.")
        if verb in ("redirect", "compile"):
            self.run_file(self._find(self._argument(rest), ".dss"), stay=verb == "compile")
        elif verb == "cd":
            self._move(self._argument(rest))
        elif verb in _COORDINATES:
            self._coordinates(verb, self._argument(rest))
        elif verb in ("set", "solve"):
            options = self._with_files(_OPTION.sub(self._option, _uncommented(rest)))
            return f"{verb} {options}" if options.strip() or verb == "solve" else ""
        else:
            return self._with_files(line)
        return ""

    def _verb(self, word: str) -> str:
        if word not in self._verbs:
            self._verbs[word] = _expand(self._substitute(word), self._known)
        return self._verbs[word]

    def _option(self, match: re.Match[str]) -> str:
        name = _expand(match[1], self._options)
        if name == "datapath":
            self._move(_value(match, 2))
        return "" if name == "datapath" or name in _IGNORED_OPTIONS else match[0]

    def _argument(self, rest: str) -> str:
        match = _ARGUMENT.match(rest)
        if not match or not _value(match).strip():
            raise _Refused("the command names no file. Add the file's name.")
        # An unquoted name with spaces is a slip that is safe to forgive when the whole of it exists.
        whole = _uncommented(rest).strip()
        return whole if " " in whole and match[6] and paths.locate(self.folder, whole) else _value(match)

    def _substitute(self, written: str) -> str:
        """The value of a script variable, which ends at a point or a caret."""
        if not (match := re.match(r"(@[^.^]+)\^?(.*)", written)):
            return written
        self._send(f"var {match[1]}")
        return str(self._dss.Text.Result()).strip("{}") + match[2]

    def _move(self, written: str) -> None:
        found = paths.locate(self.folder, self._substitute(written))
        if found and found.is_dir():
            self.folder = found

    def _find(self, written: str, suffix: str = "") -> Path:
        written = self._substitute(written)
        for name in dict.fromkeys((written, written + suffix)):
            if (found := paths.locate(self.folder, name)) and found.is_file():
                return found
        if (found := paths.locate_moved(self.folder, written)) and found.is_file():
            self.warnings.append(f"'{written}' does not exist here, so {found} was read in its place.")
            return found
        raise _Refused(f"there is no file '{written}' in {self.folder}. {paths.suggestion(self.folder, written)}")

    def _coordinates(self, verb: str, written: str) -> None:
        """Coordinates only draw the map, so a feeder runs without them."""
        try:
            self._send(f'{verb} "{self._readable(self._find(written), text=True)}"')
        except _Refused as refusal:
            self.warnings.append(f"The bus coordinates were not read: {refusal}")

    def _with_files(self, line: str) -> str:
        if not _MAY_NAME_FILE.search(line):
            return line

        def absolute(match: re.Match[str]) -> str:
            is_text = not match[1].lower().startswith(("sng", "dbl"))
            path = self._readable(self._find(_value(match, 2)), is_text)
            return f"{match[1]}={path}" if _PLAIN_PATH.fullmatch(path) else f'{match[1]}="{path}"'

        return _DATA_FILE.sub(absolute, _uncommented(line))

    def _readable(self, path: Path, text: bool) -> str:
        """The file itself, or a copy where the engine would stumble on its path or its encoding."""
        self.files[path] = None
        copy = self._scratch / f"input{list(self.files).index(path)}"
        try:
            with path.open("rb") as file:
                head = file.read(4)
            if text and (not head.isascii() or 0 in head):
                copy.write_bytes(paths.decode(path.read_bytes()).encode())
            elif _PLAIN_PATH.fullmatch(str(path)):
                return str(path)
            else:
                shutil.copyfile(path, copy)
        except OSError as error:
            raise _Refused(f"{path} cannot be read ({error.strerror}). Check its rights.") from None
        return str(copy)


class _Refused(Exception):
    """A line's cause and remedy, before its place is known."""


def _uncommented(line: str) -> str:
    match = _COMMENT.match(line)
    return match[1] if match and ("!" in line or "//" in line) else line


def _expand(word: str, known: list[str]) -> str:
    """The engine takes an abbreviation to mean the first name that starts with it."""
    word = word.lower()
    return word if word in known or not word else next((name for name in known if name.startswith(word)), word)
