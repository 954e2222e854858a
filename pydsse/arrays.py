"""Names for the types that the package uses, and a base for records of parallel arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Texts = NDArray[Any]

#: Called with the work that is done and the work in all.
Progress = Callable[[int, int], None]


_names: Callable[[Any], list[str]] = cache(lambda kind: [field.name for field in fields(kind)])


@dataclass(frozen=True, eq=False)
class Columns:
    """A dataclass whose fields are arrays of one length, or `Columns` themselves.

    Indexing takes rows of every field, and `+` appends rows.
    """

    def _columns(self) -> list[Any]:
        return [getattr(self, name) for name in _names(type(self))]

    def __len__(self) -> int:
        return len(getattr(self, _names(type(self))[0]))

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(*[getattr(self, name)[rows] for name in _names(type(self))])

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(
            *(c[0].joined(c) if isinstance(c[0], Columns) else np.concatenate(c) for c in columns)
        )

    def __setitem__(self, rows: Ints | Bools, other: Self) -> None:
        for column, new in zip(self._columns(), other._columns(), strict=True):
            column[rows] = new

    def copy(self) -> Self:
        return self[np.arange(len(self))]


def spans(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """The owner of each index in these spans, and the index."""
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, np.arange(len(owner)) + (first - np.cumsum(lengths) + lengths)[owner]
