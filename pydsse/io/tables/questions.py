"""Stops at whatever a file leaves open, and gives the line of the site file that settles it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pydsse.errors import InputError
from pydsse.io.toml import toml_line


class Question(Exception):
    """Each answer is a layout's key with its value, and what it would mean.

    `otherwise` is the remedy that needs no site file.
    """

    def __init__(self, doubt: str, *answers: tuple[Mapping[str, Any], str], otherwise: str) -> None:
        super().__init__(doubt)
        self.doubt, self.answers, self.otherwise = doubt, answers, otherwise

    def message(self, name: str, path: str | None) -> str:
        if path is None or not self.answers:
            return f"In {name}, {self.doubt} {self.otherwise}"
        lines = [
            f"  {toml_line(key, value)}  # {meaning}"
            for answer, meaning in self.answers
            for key, value in answer.items()
        ]
        which = "the line that fits" if len(self.answers) > 1 else "this"
        lead = f"In {name}, {self.doubt} {self.otherwise} Or add {which} to the site file:"
        return "\n".join([lead, "  [[file]]", f"  {toml_line('path', path)}", *lines])


@contextmanager
def asking(name: str, path: str | None = None) -> Iterator[None]:
    """Turns a question into an error about the table of that name, and that path in a site file."""
    try:
        yield
    except Question as question:
        raise InputError(question.message(name, path)) from None
