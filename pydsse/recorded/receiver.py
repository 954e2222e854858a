"""The results of a stream, which are held for as long as they may be revised."""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.protocol import Diagnosis, Misfit, Step
from pydsse.estimation.results import Check, Estimate, Residuals
from pydsse.events.monitor.log import Event, Withdrawn
from pydsse.metering.holding import Held
from pydsse.recorded.setups import Setup


class Estimates(NamedTuple):
    """The results for some consecutive times."""

    step: Step
    diagnosis: Diagnosis
    setup: Setup  # whose nodes and meters they have
    readings: Floats | None = None  # each meter's newest, also if an event has it left out


def _as_one(chunks: list[Estimates]) -> Estimates:
    if len(chunks) == 1:
        return chunks[0]
    steps, found = [own.step for own in chunks], [own.diagnosis for own in chunks]
    names = "time", "value", "sigma", "age"
    time, value, sigma, age = (np.concatenate([getattr(s.held, n) for s in steps]) for n in names)
    held, firsts = Held(time, value, sigma, age), np.cumsum([0, *(len(s.held) for s in steps)])
    residuals = Residuals.joined([step.residuals_or_nan for step in steps])
    estimate, check = (
        Estimate.joined([s.estimate for s in steps]),
        Check.joined([s.check for s in steps]),
    )
    suspects = [
        s._replace(row=s.row + at)
        for own, at in zip(found, firsts, strict=False)
        for s in own.suspects
    ]
    misfits = [own.misfit for own in found if own.misfit]
    misfit = Misfit(*map(np.concatenate, zip(*misfits, strict=True))) if misfits else None
    diagnosis = Diagnosis(Estimate.joined([own.estimate for own in found]), suspects, misfit)
    readings = np.concatenate([own.readings for own in chunks if own.readings is not None])
    step = Step(held, held, estimate, check, residuals)
    return Estimates(step, diagnosis, chunks[0].setup, readings)


def fewer_chunks(chunks: Iterable[Estimates]) -> list[Estimates]:
    """With all that the tables need. Those are made much faster of a few long chunks."""
    filled = (chunk for chunk in chunks if len(chunk.step.held))
    return [_as_one(list(own)) for _, own in groupby(filled, lambda chunk: id(chunk.setup))]


class Receiver:
    """Estimates go to `final` once later ones are over `revisable_s` ahead, or on `settle`."""

    def __init__(
        self, final: Callable[[Estimates], None] | None = None, revisable_s: float = np.inf
    ) -> None:
        self._final, self._revisable_s = final, revisable_s
        self.held: deque[Estimates] = deque()
        #: Each event as it was last told, by its number.
        self.told: dict[int, Event] = {}

    def add(self, chunk: Estimates) -> None:
        self.held.append(chunk)
        self.settle(chunk.step.held.time[-1] - self._revisable_s)

    def tell(self, events: Iterable[Event]) -> None:
        self.told.update((event.number, event) for event in events)

    def discard_after(self, time: float) -> None:
        """A stream goes back only to a time at which one of its chunks has ended."""
        while self.held and self.held[-1].step.held.time[0] > time:
            self.held.pop()

    def settle(self, before: float = np.inf) -> None:
        while self._final and self.held and self.held[0].step.held.time[-1] < before:
            self._final(self.held.popleft())

    @property
    def events(self) -> list[Event]:
        """Those that stand."""
        return [event for event in self.told.values() if not isinstance(event, Withdrawn)]
