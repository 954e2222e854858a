"""Feeds a scenario's reports to the stream of `estimate`, and keeps its events and errors."""

from collections import defaultdict
from functools import partial

import numpy as np

from pydsse.events.monitor.log import Event
from pydsse.grid.network import Network
from pydsse.metering.holding import SAME_TIME_S, Reports
from pydsse.methods import Method
from pydsse.recorded.receiver import Estimates, Receiver
from pydsse.recorded.stream import Stream
from pydsse.settings.schema import StudySettings
from pydsse.study.instruments import Instruments, Sampled

_USUAL_EVERY_S = 0.35  # 21 ticks, which fall evenly among the phases of a SCADA cycle
_MOST_BINS = 36_000


class EventRun:
    def __init__(
        self, network: Network, instruments: Instruments, method: Method, settings: StudySettings
    ) -> None:
        self._ticks = ticks = settings.ticks
        every_s = float(ticks.seconds(max(1, ticks.of(settings.every_s or _USUAL_EVERY_S))))
        own = settings.model_copy(update={"every_s": every_s})
        stream = Stream(network, instruments.plan.meters, instruments.sigma, method, own)
        self.stream = stream.on(settings.clock.calendar(None))
        self.state, self.on_their_way = self.stream.initial_state(), Reports.before_any(0)
        self.events: dict[str, Event] = defaultdict(Event)
        self.bin_s = max(1.0, settings.duration_s / _MOST_BINS)
        #: For each stretch of `bin_s`: the estimates that converged, and the sums over them of the
        #: mean squared errors of the active flows and of the voltage magnitudes.
        self.errors = np.zeros((3, int(settings.duration_s / self.bin_s) + 1))

    def advance(self, reports: Reports, sampled: Sampled) -> None:
        times, reports = self._ticks.seconds(sampled.truth.span), self.on_their_way + reports
        has_come = reports.arrived < times[-1] + SAME_TIME_S
        receiver = Receiver(partial(self._score, sampled), revisable_s=0)
        self.state = self.stream.update(self.state, reports[has_come], times, receiver)
        self.on_their_way = reports[~has_come]
        receiver.settle()
        self.events.update((str(event.number), event) for event in receiver.events)

    def _score(self, sampled: Sampled, chunk: Estimates) -> None:
        estimate, mended, time = chunk.diagnosis.estimate, chunk.setup.mended, chunk.step.held.time
        rows = self._ticks.of(time) - sampled.truth.span.start
        flows = mended.at_branches(estimate.derived[:, ::2])[:, mended.original.closed]
        vm = mended.at_nodes(np.abs(estimate.voltage)) - np.abs(sampled.truth.voltage[rows])
        errors = flows - sampled.flows[rows, ::2], vm[:, : mended.original.shown]
        squares = np.array([np.ones(len(rows)), *(np.mean(e**2, axis=1) for e in errors)])
        good = np.isfinite(squares).all(axis=0)
        np.add.at(self.errors.T, (time[good] / self.bin_s).astype(int), squares.T[good])
