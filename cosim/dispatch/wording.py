"""Lists and counts, as a message words them."""

from collections.abc import Collection, Set

_MOST_NAMED = 6


def listed(start: str, names: Collection[str]) -> list[str]:
    """One sentence that names the first few, or no sentence if there are none."""
    first = (sorted(names) if isinstance(names, Set) else list(names))[:_MOST_NAMED]
    more = f" and {len(names) - len(first):,} more" if len(names) > len(first) else ""
    return [f"{start} {', '.join(first)}{more}."] if names else []


def there_are(number: int, noun: str) -> str:
    """Such as "1 limit is" or "3 limits are"."""
    return f"1 {noun} is" if number == 1 else f"{number:,} {noun}s are"
