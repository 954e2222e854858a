"""Names for the types that the package uses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Texts = NDArray[Any]

#: What a running object must save to go on later: arrays, in nested dictionaries.
State = dict[str, Any]
#: Called with the work that is done and the work in all.
Progress = Callable[[int, int], None]
