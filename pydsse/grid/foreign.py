"""What a pandapower net has beyond MATPOWER's three matrices.

Those alone give its power flow: the shunts here are also a part of the buses' GS and BS.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Complexes, Floats, Ints, Texts

#: The kinds of branch, as they are named with an element's index.
BRANCH_NAMES = (
    *("line.{}", "trafo.{}", "trafo3w.{}.hv", "trafo3w.{}.mv", "trafo3w.{}.lv"),
    *("impedance.{}", "xward.{}", "switch.{}"),
)
#: The fields of an `mpc` that hold a `Foreign`, and their widths.
FOREIGN_FIELDS = {"pandapower_bus": 4, "pandapower_branch": 10}


class Foreign(NamedTuple):
    """A row for each row of the case's matrices."""

    #: Its index; 1 if it is a point inside an element; its coordinates, or NaN.
    bus: Floats
    #: Its kind and its index. Then G and B in pu at its two ends, beyond MATPOWER's charging: while
    #: it is closed, and while it is open.
    branch: Floats

    @property
    def bus_index(self) -> Ints:
        return self.bus[:, 0].astype(np.int64)

    @property
    def is_inside(self) -> Bools:
        return self.bus[:, 1] != 0

    @property
    def place(self) -> Floats:
        return self.bus[:, 2:]

    @property
    def branch_names(self) -> Texts:
        rows = self.branch[:, :2].astype(int).tolist()
        return np.array([BRANCH_NAMES[kind].format(index) for kind, index in rows], dtype=object)

    def end_shunts(self, is_closed: Bools) -> Complexes:
        """`(branches, 2)`, if the branches have these states."""
        both = np.ascontiguousarray(self.branch[:, 2:]).view(complex)
        return np.where(is_closed[:, None], both[:, :2], both[:, 2:])
