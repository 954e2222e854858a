"""Moves snapshots between `(snapshots, columns)` arrays and lane buffers.

A last, short group of snapshots is padded by repeating the final one. An array with a single
row serves every snapshot.
"""

from pydsse.arrays import Complexes, Floats
from pydsse.kernels.compiler import routine
from pydsse.kernels.lanes import WIDTH


@routine
def load(source: Floats, first: int, lanes: Floats) -> None:
    for lane in range(WIDTH):
        snapshot = min(first + lane, len(source) - 1)
        for column in range(source.shape[1]):
            lanes[column, lane] = source[snapshot, column]


@routine
def store(lanes: Floats, target: Floats, first: int) -> None:
    for lane in range(min(WIDTH, len(target) - first)):
        for column in range(target.shape[1]):
            target[first + lane, column] = lanes[column, lane]


def pairs(voltage: Complexes) -> Floats:
    """Complex `(snapshots, nodes)` as real `(snapshots, 2·nodes)`, sharing memory."""
    return voltage.view(float)
