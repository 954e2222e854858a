"""Runs an estimator on reports that come in batches, with the same result however they are cut."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.errors import InputError
from pydsse.events.monitor.log import Event
from pydsse.events.monitor.monitor import Assumption, Monitor, MonitorState
from pydsse.events.monitor.positions import Stated
from pydsse.events.review import Review, reviewed
from pydsse.grid.network import Network
from pydsse.io.readings.recording import Recording
from pydsse.kernels.threads import blas_threads_for
from pydsse.memory import release_after
from pydsse.metering.holding import SAME_TIME_S, Held, Replay, Reports, hold, newest_of_each
from pydsse.metering.meters import Meters
from pydsse.methods import Method
from pydsse.recorded.admission import admit
from pydsse.recorded.receiver import Estimates, Receiver
from pydsse.recorded.rivals import widened
from pydsse.recorded.setups import Setups
from pydsse.settings.build import make_policy
from pydsse.settings.schema import EstimatorSettings
from pydsse.tracking.shapes.calendar import UNDATED, Calendar
from pydsse.tracking.shapes.constants import SLOT_S
from pydsse.tracking.shapes.keeper import NOTHING_KNOWN, Foreknowledge, ShapeKeeper, ShapeState
from pydsse.tracking.shapes.sources import GivenForecasts

_CHUNK_TIMES, _LEAST_CHUNK_TIMES = 1_200, 16
_CHUNK_READINGS = 1_000_000
_MOST_ESTIMATES = 100_000_000
_HALF = SAME_TIME_S / 2


@dataclass(frozen=True, eq=False)
class StreamPoint:
    """The estimator's state and the held reports, after all steps up to `time`."""

    time: float
    state: Any
    setup: Floats  # the key of the setup that the state belongs to
    monitor: MonitorState
    kept: Reports
    shapes: ShapeState


@dataclass(frozen=True, eq=False)
class StreamState:
    """A batch may end in the middle of a time, so the newest time can be estimated again."""

    newest: float  # the latest time in any batch
    before: StreamPoint  # without that time
    after: StreamPoint  # with it
    at_newest: Reports  # the reports that came with it
    waiting: Reports  # late reports, which the next time will use
    start: float  # when the network became observable; infinite until then
    n_late: int
    n_repeated: int


def _with_the_next(
    batches: Iterable[tuple[Reports, Floats]],
) -> Iterator[tuple[tuple[Reports, Floats], Reports]]:
    end = Reports.before_any(0), np.zeros(0)
    return ((batch, ahead) for batch, (ahead, _) in pairwise(chain(batches, [end])))


class Stream:
    """It keeps nothing itself, so a batch that fails leaves the caller's state as it was.

    `sigma` is typical of each meter. Any positions are the last of the `meters`. The `watched` are
    quantities to estimate in place of the branch flows.
    """

    def __init__(
        self,
        network: Network,
        meters: Meters,
        sigma: Floats,
        method: Method,
        settings: EstimatorSettings,
        is_snapshot: bool = False,
        watched: Meters | None = None,
        known: Foreknowledge = NOTHING_KNOWN,
    ) -> None:
        if method.capabilities.needs_fresh and not is_snapshot:
            raise InputError(
                f"The method {method.name} needs fresh readings, so only a study has it."
            )
        self.network, self.meters, self.method = network, meters, method
        self.setups = Setups(
            network, meters, sigma, method, settings, watched, known.injecting(network)
        )
        self.keeper, self._calendar = ShapeKeeper(network, meters, known), UNDATED
        self.model, self._every_s = self.setups.of_case.model, settings.every_s
        self._policy, self._is_snapshot = make_policy(settings), is_snapshot
        self._monitor = Monitor(network, meters, self.model.additions, self._policy)
        self._review: Review | None = None
        count = len(self.model.system.meters)
        self._chunk_times = max(_LEAST_CHUNK_TIMES, min(_CHUNK_TIMES, _CHUNK_READINGS // count))

    def initial_state(self) -> StreamState:
        kept = Reports.before_any(len(self.meters))
        setup, monitor = self.setups.of_case, self._monitor.initial_state()
        state, shapes = setup.estimator.initial_state(), self.keeper.initial_state()
        position = StreamPoint(-np.inf, state, setup.key, monitor, kept, shapes)
        return StreamState(-np.inf, position, position, kept[:0], kept[:0], np.inf, 0, 0)

    def on(self, calendar: Calendar) -> Stream:
        """For times that have these dates."""
        if not self.method.capabilities.uses_shapes:
            return self
        own = copy(self)
        own._calendar = calendar
        return own

    @property
    def learns_shapes(self) -> bool:
        return self._calendar.has_dates

    def with_forecasts(self, state: StreamState, given: GivenForecasts) -> StreamState:
        """With a user's forecasts in place of any earlier ones."""
        before, after = (
            replace(
                each,
                shapes=replace(
                    each.shapes, given=given, since=min(each.shapes.since, state.newest)
                ),
            )
            for each in (state.before, state.after)
        )
        return replace(state, before=before, after=after)

    def through(self, replay: Replay, receive: Receiver) -> StreamState:
        """Estimate a whole recording. Its events are found first, and count from their onsets."""
        own, batches, found = copy(self), replay.batches, list[Event]()
        if self._policy.raises and not self._is_snapshot:
            parts = self.network, self.meters, self.model.additions
            with blas_threads_for(self.network.size):
                own._review = review = reviewed(*parts, self._policy, replay)
            own._monitor = Monitor(*parts, self._policy._replace(raises=False))
            batches, found = review.batches, review.events
        state = own.initial_state()
        for (reports, times), ahead in _with_the_next(batches()):
            if replay.was_late is not None and self.learns_shapes:
                state = own._foreseen(state, replay, reports, ahead)
            state = own.update(state, reports, times, receive)
        receive.tell(found)
        receive.settle()
        return state

    def _foreseen(
        self, state: StreamState, replay: Replay, reports: Reports, ahead: Reports
    ) -> StreamState:
        """In hindsight the shapes get each batch early, since a mean is stamped at its end."""
        shapes = state.after.shapes
        if np.isinf(state.newest):
            shapes, ahead = self.keeper.in_hindsight(shapes, replay), reports + ahead
        shapes = self.keeper.foreseen(shapes, ahead, self._calendar)
        return replace(state, after=replace(state.after, shapes=shapes))

    def estimates_until(self, state: StreamState, time: float) -> int:
        """How many regular estimates lie between the state and a later time."""
        return len(self._grid(state.start, state.after.time, time)) if self._every_s else 0

    def count_estimates(self, recording: Recording) -> int:
        """How many estimates a whole recording gives. Without `every_s`, it may be a few less."""
        first = recording.typical
        times = np.union1d(first.arrived, min(recording.span[0] + SLOT_S, recording.span[1]))
        start = self._first_observable(first, times, self.keeper.initial_state())
        if self._every_s:
            return len(self._grid(start, -np.inf, recording.span[1]))
        return recording.n_times - int(np.sum(np.unique(first.arrived) < start))

    def update(
        self, state: StreamState, reports: Reports, times: Floats, receive: Receiver
    ) -> StreamState:
        """Take in a batch. `times` are its distinct times in order, with missed reports'."""
        keeps_all = self.keeper.is_load & self.learns_shapes
        admitted = admit(reports, state.after.kept + state.waiting, state.newest, keeps_all)
        if admitted.n_late or admitted.n_repeated:
            late = state.waiting + admitted.late
            state = replace(
                state,
                waiting=late[keeps_all[late.meter]] + newest_of_each(late[~keeps_all[late.meter]]),
                n_late=state.n_late + admitted.n_late,
                n_repeated=state.n_repeated + admitted.n_repeated,
            )
        reports, times = admitted.on_time, times[times > state.newest + _HALF]
        if len(times) and len(state.waiting):
            reports += replace(state.waiting, arrived=np.full(len(state.waiting), times[0]))
            state = replace(state, waiting=state.waiting[:0])
        if (reports.arrived <= state.newest + _HALF).any():
            reports, times = state.at_newest + reports, np.append(state.newest, times)
            state = replace(state, after=self.back_to(state.before, state.after, receive))
        with blas_threads_for(self.network.size):
            return self._advance(state, reports, times, receive) if len(times) else state

    def back_to(self, earlier: StreamPoint, now: StreamPoint, receive: Receiver) -> StreamPoint:
        """Take back the estimates and the events since an earlier point, to go on from there."""
        receive.discard_after(earlier.time)
        receive.tell(now.monitor.memory.log.back_to(earlier.monitor.memory.log))
        return earlier

    def _advance(
        self, state: StreamState, reports: Reports, times: Floats, receive: Receiver
    ) -> StreamState:
        release_after(len(reports))
        start, newest = state.start, float(times[-1])
        if np.isinf(start):
            start = self._first_observable(state.after.kept + reports, times, state.after.shapes)
        steps, wanted = self._steps(start, state.after.time, times)
        earlier, is_newest = steps < newest - _HALF, reports.arrived >= newest - _HALF
        before = self._run(
            state.after, reports[~is_newest], steps[earlier], wanted[earlier], receive
        )
        at_newest = reports[is_newest]
        after = self._run(before, at_newest, steps[~earlier], wanted[~earlier], receive)
        return replace(
            state, newest=newest, before=before, after=after, at_newest=at_newest, start=start
        )

    def _first_observable(self, reports: Reports, times: Floats, shapes: ShapeState) -> float:
        """The first of the times at which the meters that have reported suffice; or infinity.

        Where forecasts may stand in, a load's meter is waited for no longer than a slot: it may
        report only the next night.
        """
        first = np.full(len(self.meters), np.inf)
        reports = reports[~np.isnan(reports.value)]
        np.minimum.at(first, reports.meter, reports.arrived)
        if self.model.additions.pseudo and (self._calendar.has_dates or shapes.since < np.inf):
            wait = SLOT_S * (shapes.since == np.inf) - SAME_TIME_S
            due = np.append(times, np.inf)[
                np.searchsorted(times, min(shapes.first, times[0]) + wait)
            ]
            first[self.keeper.is_load] = first[self.keeper.is_load].clip(max=due)
        setup = self.setups.of(Stated.at_first(self.network).faults(Stated.of(self.network)))
        first = first[setup.mended.used]
        moments = np.unique(first[np.isfinite(first)])
        always = np.ones(len(setup.model.pseudo), bool)

        def observable(moment: float) -> bool:
            present = np.append(first <= moment, always)
            return bool(present.all() or not setup.model.observability.unobservable(present).any())

        if not (len(moments) and observable(moments[-1])):
            return np.inf
        found = bisect_left(moments[:-1], True, key=observable)
        return float(times[np.searchsorted(times, moments[found] - SAME_TIME_S, side="right")])

    def _grid(self, start: float, after: float, until: float) -> range:
        """The numbers k of the regular times start + k·every_s in (after, until]."""
        assert self._every_s
        if np.isinf(start):
            return range(0)
        first = int((after - start + _HALF) / self._every_s) + 1 if after + _HALF >= start else 0
        grid = range(first, int((until - start + SAME_TIME_S) / self._every_s) + 1)
        if len(grid) > _MOST_ESTIMATES or self._every_s < 10 * SAME_TIME_S:
            raise InputError(
                f"--every {self._every_s:g} asks for {len(grid):,} estimates. Make it longer."
            )
        return grid

    def _steps(self, start: float, after: float, times: Floats) -> tuple[Floats, Bools]:
        """The times to pass through, and at which of them to estimate."""
        if not self._every_s:
            return times, times >= start
        numbers = self._grid(start, after, times[-1])
        grid = start + self._every_s * np.arange(numbers.start, numbers.stop)
        if not self.method.capabilities.recursive:
            times = times[-2:]  # these take up the reports that follow the last estimate
        next_on_grid = np.append(grid, np.inf)[np.searchsorted(grid, times - _HALF)]
        steps = np.concatenate([grid, times[next_on_grid > times + _HALF]])
        order = np.argsort(steps)
        return steps[order], order < len(grid)

    def _run(
        self,
        position: StreamPoint,
        reports: Reports,
        steps: Floats,
        wanted: Bools,
        receive: Receiver,
    ) -> StreamPoint:
        if not len(steps):
            return position
        reports, taken = reports[np.argsort(reports.arrived, kind="stable")], 0
        for first in range(0, len(steps), self._chunk_times):
            rows = slice(first, first + self._chunk_times)
            time = float(steps[rows][-1])
            is_last = rows.stop >= len(steps)
            end = len(reports) if is_last else np.searchsorted(reports.arrived, time + SAME_TIME_S)
            new = reports[taken:end]
            kept, held = hold(position.kept, new, steps[rows])
            monitor, noticed = self._monitor.advance(position.monitor, new, position.kept)
            position, taken = replace(position, time=time, monitor=monitor, kept=kept), int(end)
            receive.tell(noticed.events)
            changes = noticed.changes
            if self._review:
                changes = self._review.over(changes, held.time[0] + _HALF, time + _HALF)
            for own, shapes in self.keeper.advance(position.shapes, new, held.time, self._calendar):
                position = replace(position, shapes=shapes)
                position = self._estimate(position, held[own], wanted[rows][own], changes, receive)
        return position

    def _estimate(
        self,
        position: StreamPoint,
        held: Held,
        wanted: Bools,
        changes: list[Assumption],
        receive: Receiver,
    ) -> StreamPoint:
        """Each stretch of time under its own assumptions."""
        expected = partial(self.keeper.expectation, position.shapes, self._calendar)
        firsts = np.searchsorted(held.time, [change.time - _HALF for change in changes])
        for change, (first, end) in zip(changes, pairwise([*firsts, len(held)]), strict=True):
            if first >= end:
                continue
            setup = self.setups.of(change.faults)
            state = self.setups.state_for(setup, position.state, position.setup)
            measured = self.setups.in_use(held[first:end], change.faults)
            if position.shapes.is_used:
                measured = replace(measured, expected=self.setups.expected(change.faults, expected))
            state, step = setup.estimator.step(state, measured, wanted[first:end])
            position = replace(position, state=state, setup=setup.key)
            if not step:
                continue
            diagnosis = setup.estimator.diagnose(step)
            if change.rivals:
                own = diagnosis.estimate, held[first:end][wanted[first:end]], setup, change
                diagnosis = replace(diagnosis, estimate=widened(*own, self._monitor.fitter))
            receive.add(Estimates(step, diagnosis, setup, held.value[first:end][wanted[first:end]]))
        return position
