"""The folder that finished spans stream to, and that an interrupted run is resumed from."""

import json
import logging
import os
import shutil
import zipfile
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.workflows.timeseries.job import Span
from cosim.workflows.timeseries.records import Piece

_INPUTS = "inputs.json"
_OWN = (_INPUTS, "steps-*.zip", "*.parquet", "*.tmp")

_log = logging.getLogger("cosim")


def fingerprint(provenance: dict[str, Any]) -> dict[str, Any]:
    """All that the results depend on, each under the name that a message gives it. The files may move."""
    hashes: dict[str, list[str]] = {}
    for file, digest in provenance["inputs"].items():
        hashes.setdefault(Path(file).name, []).append(digest)
    study = {key: value for key, value in provenance["study"].items() if key != "feeder"}
    study["time"] = {key: value for key, value in (study.get("time") or {}).items() if key != "profiles"}
    named = {
        **hashes,
        **{f"the study's {key}": value for key, value in study.items()},
        **{f"the option {key}": value for key, value in provenance["options"].items()},
        **{f"the version of {key}": provenance["versions"][key] for key in ("cosim", "opendss")},
    }
    return json.loads(json.dumps(named, default=str))


def refuse_changes(before: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    if changed := [name for name in dict.fromkeys([*now, *before]) if before.get(name) != now.get(name)]:
        raise InputError(
            f"{folder}: cannot resume, because the inputs have changed: {', '.join(changed[:8])}. "
            "Put them back as they were, or leave out --resume to start again."
        )


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def beside(cls, out: Path) -> "Checkpoints":
        """Not inside it: earlier results stay whole until the new ones are."""
        out = out.resolve()
        return cls(out.with_name(f"{out.name[:200]}.partial"))

    @property
    def exists(self) -> bool:
        return (self.folder / _INPUTS).is_file()

    def start(self, inputs: dict[str, Any]) -> None:
        if self.exists:
            _log.warning("Starting again; --resume would have carried on from %s.", self.folder)
        elif self.folder.is_file() or any(path.suffix != ".tmp" for path in self.folder.glob("*")):
            raise InputError(f"{self.folder}: is needed for the run's checkpoints; move it, or give another folder")
        for path in self._own_files():
            path.unlink()
        self._write(self.folder / _INPUTS, json.dumps(inputs).encode())

    def resume(self, inputs: dict[str, Any]) -> None:
        try:
            before = dict(json.loads((self.folder / _INPUTS).read_bytes()))
        except (OSError, TypeError, ValueError):
            raise InputError(f"{self.folder / _INPUTS}: is damaged; leave out --resume to start again") from None
        refuse_changes(before, inputs, self.folder)

    def has(self, span: Span) -> bool:
        """A file that a power cut has damaged does not count."""
        try:
            with zipfile.ZipFile(self._path(span)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def put(self, span: Span, packed: bytes) -> None:
        self._write(self._path(span), packed)

    def piece(self, span: Span) -> Piece:
        return Piece(self._path(span))

    def remove(self) -> None:
        for path in self._own_files():
            path.unlink()
        if not any(self.folder.iterdir()):
            shutil.rmtree(self.folder, ignore_errors=True)

    def _own_files(self) -> list[Path]:
        """The inputs come last, so that what an interrupt leaves is still known for ours."""
        return [path for pattern in reversed(_OWN) for path in self.folder.glob(pattern)]

    def _path(self, span: Span) -> Path:
        return self.folder / f"steps-{span.first + 1:08}-{span.stop:08}.zip"

    def _write(self, path: Path, content: bytes) -> None:
        temporary = path.with_suffix(f".{os.getpid()}.tmp")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(content)
            temporary.replace(path)
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be written to ({error.strerror}); free some space, then add --resume"
            ) from None
