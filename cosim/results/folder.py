"""Replacing a results folder whole, and never one that holds anything else."""

import json
import os
import re
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cosim.errors import InputError

MANIFEST = "manifest.json"
SUMMARY = "summary.json"
SCRIPT = "setpoints.dss"
_LITTER = (".ds_store", "thumbs.db", "desktop.ini")  # left by file browsers
_STAGING = re.compile(r"\.cosim-[0-9a-f]{8}\.(new|old)")

Move = tuple[Path, Path]


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()
    )


def check_replaceable(folder: Path) -> None:
    """Raise InputError unless `folder` can be written and is absent, empty, or holds only earlier results."""
    try:
        folder = folder.resolve()
        above = next(parent for parent in folder.parents or [folder] if parent.exists())
        if folder.exists() and not folder.is_dir() or not above.is_dir():
            raise InputError(f"{folder if folder.exists() else above}: is a file; give a folder for the results")
        if others := _others(folder) if folder.exists() else []:
            listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
            raise InputError(
                f"{folder}: holds files that are not cosim's results ({listed}), so it was left alone; "
                "move them, or give another folder"
            )
    except OSError as error:
        raise _unwritable(folder, error) from None
    if folder in Path.cwd().parents:
        raise InputError(f"{folder}: holds the working folder, so it cannot be replaced; give another folder")
    if not _writable(target := folder if folder.exists() else above):
        raise InputError(f"{target}: cannot be written to; give another folder for the results")


def _writable(folder: Path) -> bool:
    return os.access(folder, os.W_OK | os.X_OK)


def _others(folder: Path) -> list[str]:
    try:
        own = {MANIFEST, *json.loads((folder / MANIFEST).read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        own = set()
    own |= {parent.as_posix() for name in own for parent in Path(str(name)).parents}

    def walk(inside: Path) -> Iterator[str]:
        for path in sorted(inside.iterdir()):
            name = path.relative_to(folder).as_posix()
            if _STAGING.fullmatch(name):
                continue
            if name not in own and not (path.name.lower() in _LITTER and path.is_file()):
                yield name
            elif path.is_dir() and not path.is_symlink():
                yield from walk(path)

    return list(walk(folder))


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A new folder to fill. It takes the place of `folder` only if the block ends well."""
    check_replaceable(folder)
    folder = folder.resolve()
    # The working folder, a mount point, or one in a read-only parent cannot be renamed: its content is swapped.
    fixed = folder.exists() and (folder == Path.cwd() or os.path.ismount(folder) or not _writable(folder.parent))
    new = (folder if fixed else folder.parent) / f".cosim-{uuid.uuid4().hex[:8]}.new"
    old = new.with_suffix(".old")
    try:
        new.mkdir(parents=True)
        yield new
        check_replaceable(folder)  # a file may have arrived meanwhile
        with _uninterrupted():
            _move_all(_content_swap(folder, new, old) if fixed else _folder_swap(folder, new, old))
            shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise _unwritable(folder, error) from error
    finally:
        shutil.rmtree(new, ignore_errors=True)
        with suppress(OSError):
            old.rmdir()


def _folder_swap(folder: Path, new: Path, old: Path) -> list[Move]:
    if not folder.exists():
        return [(new, folder)]
    shutil.copymode(folder, new)
    return [(folder, old), (new, folder)]


def _content_swap(folder: Path, new: Path, old: Path) -> list[Move]:
    old.mkdir()
    leaving = [(path, old / path.name) for path in folder.iterdir() if path not in (new, old)]
    return leaving + [(path, folder / path.name) for path in new.iterdir()]


def _move_all(moves: list[Move]) -> None:
    """All of them, or none."""
    with ExitStack() as undo:
        for source, target in moves:
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and a polite kill until the block is over."""
    held: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if main and signal.getsignal(number) is not None]
    before = {number: signal.signal(number, lambda received, _: held.append(received)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"{folder}: the results could not be written ({error.strerror or error}); "
        "close any of its files that are open, free some space, or give another folder"
    )
