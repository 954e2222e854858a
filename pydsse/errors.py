"""One tree of exceptions. Each message names the cause, the place and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class PydsseError(Exception):
    """Base of every error that pydsse raises on purpose."""


class InputError(PydsseError, ValueError):
    """A case, a file or a setting is wrong. The command line exits with 2."""


class NotObservableError(InputError):
    """The readings do not determine every voltage."""


class OctaveMissingError(InputError):
    """The job needs Octave and MATPOWER, and one of them was not found."""


class ComputationError(PydsseError):
    """A computation or a check failed. The command line exits with 1."""


class DivergedError(ComputationError):
    """A power flow has no solution that Newton's method can reach."""


class PydsseWarning(UserWarning):
    """The job goes on, but not in the way that the caller may expect."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    close = get_close_matches(word, list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
