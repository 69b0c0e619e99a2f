"""Feeds a user's scripts to the engine line by line.

The engine still parses every definition. Only the commands that name files or show things are looked at here, so that
a script from any computer runs, writes nothing beside itself, and an error has a file and a line.
"""

import difflib
import hashlib
import os
import re
import shutil
from pathlib import Path
from typing import Any

from dss_python_backend import ffi, lib

from cosim.errors import InputError
from cosim.opendss import limits, paths, syntax
from cosim.opendss.duplicates import Register
from cosim.opendss.native import Native

# These report, draw or write, and leave the circuit as it is.
_SKIPPED = frozenset({
    "show", "plot", "export", "dump", "save", "help", "about", "panel", "fileedit", "formedit", "visualize", "top",
    "di_plot", "comparecases", "yearlycurves", "alignfile", "cvrtloadshapes", "distribute", "rephase", "vdiff", "uuids",
    "quit", "comhelp", "exportoverloads", "exportvviolations", "_showcontrolqueue", "addbusmarker", "clearbusmarkers",
    "connect", "disconnect", "giscoords", "wait",
})  # fmt: skip
_COORDINATES = frozenset({"buscoords", "latlongcoords"})
_PARALLEL = frozenset({"newactor", "clone", "solveall", "abort"})
_IGNORED_OPTIONS = frozenset(
    {
        "editor",
        "recorder",
        "log",
        "querylog",
        "tracecontrol",
        "showexport",
        "casename",
        "activeactor",
        "cpu",
        "parallel",
    }
)
_CONTROL_LIMIT = 485  # the engine's number for "Max Control Iterations Exceeded"
_DUPLICATE = 266
_TIME_MODES = (1, 2, 6)  # daily, yearly and duty
_LONG_RUN = 2_000_000  # nodes times steps: a few seconds
_MOST_REMARKS = 10
_INERT = _SKIPPED | {"", "new", "more", "m", "~", "edit", "redirect", "compile", "set", "clear", "var", "cd"}
_EDITS = frozenset({"edit", "enable", "disable", "open", "close", "select"})
_NEW_CIRCUIT = re.compile(r"""\w+\s+(?:object\s*=\s*)?["']?circuit\.""", re.IGNORECASE)
_DEFINITION = re.compile(r"new\s+(?![\s=])|~\s", re.IGNORECASE)

_PLAIN_PATH = re.compile(r"[\w./\\:~-]+", re.ASCII)
_REMEDIES = (
    ("unknown command", "Correct the command's spelling, or start the line with ! if it is a comment."),
    ("unknown parameter", "Correct the property's name."),
    ("create a circuit", "Name the master file, the one with `New Circuit`, as the feeder."),
    ("no active circuit", "Name the master file, the one with `New Circuit`, as the feeder."),
    ("object type", "Correct the class. Classes newer than this engine, such as WindGen, cannot be used."),
    ("inline math", "Write a number there, with a point for the decimal mark."),
    ("match enum", "Use one of the values that the property takes."),
    ("not found", "Define it before this line, or correct its name."),
    ("conversion", "Write a number there, with a point for the decimal mark."),
)


class ScriptRunner:
    """Runs users' commands in one context, and remembers the files that they read."""

    def __init__(self, dss: Any, native: Native, scratch: Path, folder: Path) -> None:
        self.files: dict[Path, None] = {}
        self.warnings: list[str] = []
        self.folder = folder  # what relative paths start from
        self.is_strict = False  # whether an edit of an element that does not exist is an error, or only a warning
        self._dss, self._native, self._scratch = dss, native, scratch
        self._bytes = self._redirects = self._remarks = 0
        self._context = dss._api_util.ctx
        self._error = lib.ctx_Error_Get_NumberPtr(self._context)
        executive = dss.Executive
        self._known = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._register = Register(dss)
        self.has_late_elements = self._may_have_solved = False  # late: after the engine has listed its buses
        self._verbs: dict[str, str] = {}
        self._open: list[Path] = []

    def run_file(self, path: Path, stay: bool = False) -> None:
        """As `Redirect`, or with `stay` as `Compile`, after which paths start from the file's folder."""
        if path in self._open:
            raise InputError(f"{self._open[-1]}: it redirects back to {path.name}, for ever. Remove that Redirect.")
        text = self._read(path)
        self.files[path] = None
        before, self.folder = self.folder, path.parent
        self._open.append(path)
        try:
            for number, line in syntax.commands(text):
                self._run(line, path, number)
        finally:
            self._open.pop()
            if not self._open:
                self._register.restore()
            if not stay:
                self.folder = before

    def _read(self, path: Path) -> str:
        if not self._open:
            self._bytes = self._redirects = 0
        self._redirects += 1
        if len(self._open) >= limits.MOST_NESTING or self._redirects > limits.MOST_REDIRECTS:
            raise InputError(
                f"{path}: scripts may redirect {limits.MOST_NESTING} deep and {limits.MOST_REDIRECTS:,} times at most. "
                "Join some of the files."
            )
        try:
            self._bytes += path.stat().st_size
            if self._bytes > limits.MOST_SCRIPT_BYTES:
                raise InputError(
                    f"{path}: with this file the scripts pass {limits.MOST_SCRIPT_BYTES // 10**6} MB, the most that is "
                    "read. Move load shapes to files of their own, or study a part of the network at a time."
                )
            text = paths.decode(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.") from None
        if text[:1000].rstrip("\0").count("\0") > 2:
            raise InputError(f"{path}: this is not a text file. Name the feeder's master .dss script.")
        return text.replace("\0", " ")

    def run_text(self, text: str, where: str) -> None:
        for _, line in syntax.commands(text):
            self._run(line, where, 0)
        self._register.restore()

    def _run(self, line: str, source: Path | str, number: int) -> None:
        try:
            if _DEFINITION.match(line):  # nearly every line of a large feeder
                if line[0] != "~":
                    self._define(line)
                self._send(self._with_files(line))
            elif command := self._prepare(line):
                self._send(command)
        except _Refused as refusal:
            place = f"{source}, line {number}" if number else source
            if isinstance(refusal, _Doubled):
                self._redefine(line, source, number)
            elif self.is_strict or not isinstance(refusal, _Absent):
                raise InputError(f"{place}: {refusal}\n    {line[:200]}") from None
            if self._remarks < _MOST_REMARKS:
                self._remarks += 1
                self.warnings.append(f"{place}: {refusal}")

    def _define(self, line: str) -> None:
        self.has_late_elements |= self._may_have_solved
        self._register.before_new(line)

    def _redefine(self, line: str, source: Path | str, number: int) -> None:
        """As EPRI's OpenDSS does after its warning: the second definition edits the first."""
        self._run("Edit " + line.split(maxsplit=1)[1], source, number)

    def _send(self, command: str) -> None:
        if ".-" in command and syntax.NEGATIVE_NODE.search(command):  # it would crash the engine
            raise _Refused("a bus has a negative node number. Number its nodes from 1, with 0 for the earth.")
        lib.ctx_Text_Set_Command(self._context, command.encode(errors="replace"))
        if code := self._error[0]:
            self._error[0] = 0
            message = ffi.string(lib.ctx_Error_Get_Description(self._context)).decode(errors="replace")
            if code == _DUPLICATE and _NEW_CIRCUIT.match(command):
                raise _Refused("a second circuit is defined here. Put `Clear` before this line.")
            if code == _DUPLICATE:
                raise _Doubled("this element is defined a second time, which edits the first. Rename it if it is new.")
            if code != _CONTROL_LIMIT:  # the base case is solved afterwards, with a higher limit
                cause = syntax.cause_in(message)
                remedy = next((text for sign, text in _REMEDIES if sign in cause.lower()), "Correct this line.")
                raise _Refused(f"OpenDSS says: {cause}. {remedy}")

    def _require(self, written: str) -> None:
        """The engine would pass over the edit of an element that it lacks without a word."""
        element = syntax.element_named(written)
        if element and self._dss.Basic.NumCircuits() and self._native.lacks(*element):
            kind, name = element
            is_shown = self.is_strict or self._remarks < _MOST_REMARKS
            close = is_shown and difflib.get_close_matches(name.lower(), self._native.batch(kind).names, n=1)
            remedy = f"Did you mean {kind}.{close[0]}?" if close else "Define it first, or correct its name."
            raise _Absent(f"there is no {written}, so this line does nothing. {remedy}")

    def _prepare(self, line: str) -> str:
        """What the engine is to be given for a line, if anything."""
        head = syntax.VERB.match(line)
        assert head
        verb, rest = "" if head[2] else self._verb(head[1]), line[head.end() :]
        self._may_have_solved |= verb not in _INERT
        if verb == "new":
            self._define(line)
        elif verb not in ("", "more", "m", "~", "edit", "redirect"):
            self._register.restore()
        if verb in _SKIPPED:
            return ""
        if verb == "doscmd":
            raise _Refused("DOScmd would run a shell command, which is not allowed. Remove the line.")
        if verb in _PARALLEL:
            raise _Refused("parallel actors are not supported. Name a script that builds one circuit.")
        if head[2]:  # Load.a.kW=1
            self._require(head[1].rpartition(".")[0])
        elif verb in _EDITS and (target := syntax.ARGUMENT.match(rest)):
            self._require(syntax.value(target))
        if verb in ("redirect", "compile"):
            self.run_file(self._find(self._argument(rest), ".dss"), stay=verb == "compile")
        elif verb == "cd":
            self._move(self._argument(rest))
        elif verb in _COORDINATES:
            self._coordinates(verb, self._argument(rest))
        elif verb in ("set", "solve"):
            options = self._with_files(syntax.OPTION.sub(self._option, syntax.uncommented(rest)))
            if options.strip():
                self._send(f"Set {options}")
            return "Solve" if verb == "solve" and not self._is_long_run() else ""
        else:
            return self._with_files(line)
        return ""

    def _is_long_run(self) -> bool:
        """Whether a feeder's own Solve would step through time at length, only for the study to start afresh."""
        if self.is_strict or not self._dss.Basic.NumCircuits():
            return False
        solution = self._dss.Solution
        longest = _LONG_RUN * (10 if self._native.count("storage") else 1)  # batteries remember it
        if solution.Mode() not in _TIME_MODES or solution.Number() * self._dss.Circuit.NumNodes() < longest:
            return False
        self.warnings.append(f"The script's own run of {solution.Number():,} time steps was skipped.")
        return True

    def _verb(self, word: str) -> str:
        if word not in self._verbs:
            self._verbs[word] = syntax.expand(self._substitute(word), self._known)
        return self._verbs[word]

    def _option(self, match: re.Match[str]) -> str:
        name = syntax.expand(match[1], self._options)
        if name == "datapath":
            self._move(syntax.value(match, 2))
        return "" if name == "datapath" or name in _IGNORED_OPTIONS else match[0]

    def _argument(self, rest: str) -> str:
        match = syntax.ARGUMENT.match(rest)
        if not match or not syntax.value(match).strip():
            raise _Refused("the command names no file. Add the file's name.")
        # An unquoted name with spaces is a slip that is safe to forgive when the whole of it exists.
        whole = syntax.uncommented(rest).strip()
        return whole if " " in whole and match[6] and paths.locate(self.folder, whole) else syntax.value(match)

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
        if not syntax.may_name_file(line):
            return line

        def absolute(match: re.Match[str]) -> str:
            is_text = not match[1].lower().startswith(("sng", "dbl"))
            path = self._readable(self._find(syntax.value(match, 2)), is_text)
            return f"{match[1]}={path}" if _PLAIN_PATH.fullmatch(path) else f'{match[1]}="{path}"'

        return syntax.DATA_FILE.sub(absolute, syntax.uncommented(line))

    def _readable(self, path: Path, text: bool) -> str:
        """The file itself, or a copy where the engine would stumble on its path or its encoding."""
        self.files[path] = None
        copy = self._scratch / f"input-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}"
        try:
            if path.stat().st_size > limits.MOST_DATA_BYTES:
                raise _Refused(
                    f"{path} is over {limits.MOST_DATA_BYTES // 10**9} GB, the most that is read. Shorten it."
                )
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


class _Absent(_Refused):
    """The line edits an element that does not exist."""


class _Doubled(_Refused):
    """The line defines an element again."""
