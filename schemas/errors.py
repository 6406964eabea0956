"""Errors that a user can put right. Each message gives the cause, then the fix."""

from collections.abc import Iterable
from difflib import get_close_matches

from .secrets import redact


class MarkuplakeError(Exception):
    """The base of every error that the command line shows without a traceback."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(redact(part) if isinstance(part, str) else part for part in parts))


class ConfigError(MarkuplakeError):
    """A config file or an option is wrong."""


class InputError(MarkuplakeError):
    """An input is missing, unreadable, or lacks something that a job needs."""


class EmptySampleError(InputError):
    """No rows are left to estimate on."""


class LimitError(MarkuplakeError):
    """The work is larger than a documented limit."""


class LakeError(MarkuplakeError):
    """The lake cannot be read or written."""


class QueryError(MarkuplakeError):
    """A SQL query is wrong."""


class SetupError(MarkuplakeError):
    """Java, Spark or Delta is missing or unusable."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, or all of them if none is near."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    near = get_close_matches(name.lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {listing(by_lower.values(), most=40)}." if by_lower else ""


def listing(items: Iterable[object], most: int = 10) -> str:
    """The items joined by commas, cut short with a count of the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def bullets(heading: str, problems: Iterable[str]) -> str:
    """One message for several problems."""
    return "\n".join([heading, *(f"- {problem}" for problem in problems)])
