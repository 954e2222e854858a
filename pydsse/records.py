"""States are nests of named tuples of arrays, which kernels change in place."""

from typing import Any

import numpy as np


def copied(record: Any) -> Any:
    """A deep copy."""
    return record.copy() if isinstance(record, np.ndarray) else record._make(map(copied, record))


def emptied(record: Any) -> Any:
    """With the same types, and nothing in its arrays."""
    return np.zeros(0) if isinstance(record, np.ndarray) else record._make(map(emptied, record))
