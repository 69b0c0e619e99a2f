"""The little of OpenDSS's syntax that is needed to find verbs, options and file names in a script."""

import re
from collections.abc import Iterator

_VALUE = r"""(?:"([^"]*)"?|'([^']*)'?|\(([^)]*)\)?|\[([^\]]*)\]?|\{([^}]*)\}?|([^\s,=!]+))"""
VERB = re.compile(r"""[\s,]*["']?([^\s,=!"']*)["']?\s*(=?)""")
ARGUMENT = re.compile(rf"[\s,]*(?:[\w%]+\s*=\s*)?{_VALUE}")
OPTION = re.compile(rf"([\w%]+)\s*=\s*{_VALUE}")
DATA_FILE = re.compile(
    r"""(?<![\w%-])((?:pqcsv|csv|sng|dbl)(?:f|fi|fil|file)?|file)\s*=\s*"""
    r"""(?:"([^"]*)"|'([^']*)'|\(([^)]*)\)|\[([^\]]*)\]|([^\s,)\]}"'!]+))""",
    re.IGNORECASE,
)
NEGATIVE_NODE = re.compile(r"""\bbus\w*\s*=\s*(?:[\[("'][^\])"']*|[^\s,]*)\.-\d""", re.IGNORECASE)
_COMMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^!/]|/(?!/))*)""")
_ELEMENT = re.compile(r"(\w+)\.([^*@]+)")


def value(match: re.Match[str], first: int = 1) -> str:
    return next((group for group in match.groups()[first - 1 :] if group is not None), "")


def commands(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are outside comments."""
    in_block = False
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        line = line.strip(" \t\x1a\ufeff\xa0")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def uncommented(line: str) -> str:
    match = _COMMENT.match(line)
    return match[1] if match and ("!" in line or "//" in line) else line


def expand(word: str, known: list[str]) -> str:
    """The engine takes an abbreviation to mean the first name that starts with it."""
    word = word.lower()
    return word if word in known or not word else next((name for name in known if name.startswith(word)), word)


def element_named(written: str) -> tuple[str, str] | None:
    """The class and the name in "Load.a", unless it is a wildcard or a variable."""
    match = _ELEMENT.fullmatch(written)
    return (match[1].lower(), match[2]) if match else None


def may_name_file(line: str) -> bool:
    """A quick test, far cheaper than the search that follows it."""
    line = line.lower()
    return "file" in line or "csv" in line or "sng" in line or "dbl" in line


def cause_in(message: str) -> str:
    """An engine's message on one line, without the wrapping that it puts around some."""
    text = " ".join(message.split())
    inner = re.search(r"Error Description: (.*?)\.? Probable Cause: (?:Error in command string.*|(.*))", text)
    return (". ".join(filter(None, inner.groups())) if inner else text).rstrip(".")
