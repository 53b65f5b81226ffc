"""Counts in words."""

from collections.abc import Mapping


def tally(counts: Mapping[str, int], always: tuple[str, ...] = ()) -> str:
    """Such as "3 accepted, 1 late". Zeros are left out, except for the names in `always`."""
    shown = [f"{count} {name.replace('_', ' ')}" for name, count in counts.items() if count or name in always]
    return ", ".join(shown) or "none"
