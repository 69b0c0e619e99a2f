"""Finding and decoding the files that a script names, wherever the script was written."""

import codecs
import difflib
import unicodedata
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:200]
    if head.count(0) > len(head) / 3:
        return data.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False


def locate(folder: Path, written: str) -> Path | None:
    """What a path means from `folder`, with either slash and in any letter case, as on Windows."""
    path = folder / written.strip().replace("\\", "/")
    if _exists(path):
        return path.resolve()
    found = Path(path.anchor)
    for part in path.parts[1:]:
        if _exists(found / part):
            found /= part
            continue
        matches = [entry for entry in _entries(found) if _folded(entry.name) == _folded(part)]
        if not matches:
            return None
        found = matches[0]
    return found.resolve()


def locate_moved(folder: Path, written: str) -> Path | None:
    """An absolute path from another computer: the longest tail of it that exists in `folder`."""
    parts = written.strip().replace("\\", "/").split("/")
    if parts[0] and not parts[0].endswith(":"):
        return None
    tails = ("/".join(parts[k:]) for k in range(1, len(parts)) if parts[k])
    return next((found for tail in tails if (found := locate(folder, tail))), None)


def suggestion(folder: Path, written: str) -> str:
    """A remedy for a file that is missing."""
    parent, _, name = written.replace("\\", "/").rpartition("/")
    beside = {_folded(entry.name): entry.name for entry in _entries(locate(folder, parent or ".") or folder)}
    close = difflib.get_close_matches(_folded(name), beside, n=1, cutoff=0.75)
    return f"Did you mean '{beside[close[0]]}'?" if close else "Put the file there, or correct its path."
