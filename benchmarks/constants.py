"""`python -m benchmarks.constants [NAME...]`: what halving and doubling each constant changes.

A NAME is `tracking`, `events`, or a constant, perhaps with values to try, as `growth=1,4`. Every
variant gets the same simulated readings, so any difference is its own. It needs `fork`.
"""

import multiprocessing
import sys
import warnings
from functools import cache

import numba
import numpy as np
from numba import types
from numba.core.imputils import lower_constant
from numba.extending import intrinsic, models, register_model, typeof_impl

import pydsse.estimation.model  # its kernels have no such constants, and so stay cached
import pydsse.events.constants
import pydsse.kernels.compiler
import pydsse.tracking.constants

#: A share or a correlation must stay below 1.
_BELOW_ONE = ("jump_correlation", "most_correlation", "waited_for", "scatter_quantile", "probable")


class Adjustable:
    """Stands in for a record of constants. Kernels read it from memory, so they compile once."""

    def __init__(self, record):
        self.usual, self.now, self.was_read = record, record, set()
        self.memory = np.zeros(len(record))
        self.set()

    def set(self, **changed):
        self.now = self.usual._replace(**changed)
        self.memory[:] = [np.mean(each) for each in self.now]

    def __getattr__(self, name):
        self.was_read.add(name)
        return getattr(self.now, name)


TRACKING = pydsse.tracking.constants.TRACKING = Adjustable(pydsse.tracking.constants.TRACKING)
EVENTS = pydsse.events.constants.EVENTS = Adjustable(pydsse.events.constants.EVENTS)


class _AdjustableType(types.Dummy):
    pass


@intrinsic
def _double_at(context, address):
    def load(context, builder, signature, arguments):
        double = context.get_value_type(types.float64)
        return builder.load(builder.inttoptr(arguments[0], double.as_pointer()))

    return types.float64(types.intp), load


def _teach_numba():
    pydsse.kernels.compiler.keep_compiled = lambda compiled: None  # the addresses would not last
    register_model(_AdjustableType)(models.OpaqueModel)
    typeof_impl.register(Adjustable)(lambda value, context: _AdjustableType("constants"))
    lower_constant(_AdjustableType)(lambda context, *_: context.get_dummy_value())
    for number, name in enumerate(TRACKING.usual._fields):
        address = TRACKING.memory.ctypes.data + 8 * number
        numba.extending.overload_attribute(_AdjustableType, name)(_reader(address))


def _reader(address):
    return lambda record: lambda record: _double_at(address)


_teach_numba()

from benchmarks import constant_trials  # noqa: E402
from pydsse.faults.registry import KINDS  # noqa: E402

PRIORS = {
    f"{kind.name}.{part}": (kind, part, getattr(kind, part))
    for kind in KINDS.values()
    for part in ("odds", "scale")
    if hasattr(kind, part) and kind.name not in ("silent", "unexplained")
}


def _scaled(name, value, factor):
    if isinstance(value, tuple):
        return tuple(_scaled(name, each, factor) for each in value)
    scaled = min(value * factor, 0.99) if name in _BELOW_ONE else value * factor
    return max(round(scaled), 1) if isinstance(value, int) else scaled


def _usual(name):
    record = TRACKING if name in TRACKING.usual._fields else EVENTS
    return PRIORS[name][2] if name in PRIORS else getattr(record.usual, name)


def _set(name, value):
    if name in PRIORS:
        setattr(*PRIORS[name][:2], value)
    else:
        (TRACKING if name in TRACKING.usual._fields else EVENTS).set(**{name: value})


@cache
def _baseline(of_tracking):
    """Each trial, its outcome with the usual constants, and the events' constants that it read."""
    done = []
    for trial in constant_trials.of_tracking() if of_tracking else constant_trials.of_events():
        EVENTS.was_read.clear()
        done.append((trial, trial.run(), set(EVENTS.was_read)))
    return done


def _effect(variant):
    name, value = variant
    of_tracking = name in TRACKING.usual._fields
    _set(name, value)
    outcomes = {
        trial.name: (
            usual,
            trial.run() if name in read or name not in EVENTS.usual._fields else usual,
        )
        for trial, usual, read in _baseline(of_tracking)
    }
    _set(name, _usual(name))
    return (constant_trials.tracking_effect if of_tracking else constant_trials.event_effect)(
        outcomes
    )


def _variants(argument):
    name, _, values = argument.partition("=")
    if values:
        return [(name, type(_usual(name))(value)) for value in values.split(",")]
    groups = {"tracking": TRACKING.usual._fields, "events": [*EVENTS.usual._fields, *PRIORS]}
    return [
        (n, _scaled(n, _usual(n), factor)) for n in groups.get(name, [name]) for factor in (0.5, 2)
    ]


def main():
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    variants = [each for name in sys.argv[1:] or ("tracking", "events") for each in _variants(name)]
    for of_tracking in {name in TRACKING.usual._fields for name, _ in variants}:
        for trial, outcome, _ in _baseline(of_tracking):
            print(f"{trial.name}: {outcome}", flush=True)
    with multiprocessing.get_context("fork").Pool() as pool:
        for (name, value), effect in zip(variants, pool.imap(_effect, variants), strict=True):
            print(f"{name} = {np.round(value, 12)}: {effect}", flush=True)


if __name__ == "__main__":
    main()
