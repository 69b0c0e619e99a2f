"""Numbers as people write them: decimal commas, grouped thousands, typographic signs."""

import math
import re

EMPTY = frozenset(["", "na", "n/a", "nan", "null", "none", "-", "--", "–", "—", "\\n", "<na>"])
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_SIGNS |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width digits and marks
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand to some, and one and a bit to others
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{2,3}})*[{group} ']\d{{3}}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def _tidy(text: str) -> str:
    text = text.translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):  # as accountants write a negative number
        return "-" + text[1:-1].strip()
    return "-" + text[:-1].strip() if text.endswith("-") else re.sub(r"^([+-]) ", r"\1", text)


def decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves its writer to use, if it proves one."""
    text = _tidy(text.removesuffix("%"))
    marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def is_ambiguous(text: str) -> bool:
    return bool(_EITHER.fullmatch(_tidy(text.removesuffix("%"))))


def parse_number(text: str, mark: str) -> float | None:
    """The finite number that `text` is, given the decimal mark; else None."""
    text = _tidy(text)
    if not _FORMS[mark].fullmatch(text):
        return None
    value = float(re.sub("[, ']" if mark == "." else "[. ']", "", text).replace(",", "."))
    return value if math.isfinite(value) else None
