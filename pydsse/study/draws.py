"""Random numbers that depend on the seed, their purpose and the tick, and on nothing else."""

import zlib

import numpy as np

from pydsse.arrays import Floats

_BLOCK = 60  # ticks that share a random generator


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """An independent stream for each purpose."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *keys])


def noise(seed: int, purpose: str, span: range, width: int, dof: float | None = None) -> Floats:
    """Unit-variance draws `(ticks, width)`, the same for a tick whichever span holds it."""
    blocks = range(span.start // _BLOCK, (span.stop - 1) // _BLOCK + 1)
    streams = (generator(seed, purpose, block) for block in blocks)
    shape = (_BLOCK, width)
    if dof is None:
        draws = np.concatenate([stream.standard_normal(shape) for stream in streams])
    else:
        draws = np.concatenate([stream.standard_t(dof, shape) for stream in streams])
        draws *= np.sqrt((dof - 2) / dof)
    return draws[span.start % _BLOCK :][: len(span)]
