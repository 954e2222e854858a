"""Follows a stream of reports, keeps the loads' shapes up to date, and says when they are used.

Like an estimator it keeps nothing itself: the caller holds its state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.grid.network import Network
from pydsse.memory import release_after
from pydsse.metering.forecasts import Expectation, LoadForecast
from pydsse.metering.holding import SAME_TIME_S, Replay, Reports
from pydsse.metering.meters import CURRENTS, POWERS, Meters
from pydsse.tracking.choice import FEW_READINGS
from pydsse.tracking.shapes.calendar import ROUNDING_S, Calendar, slot_of
from pydsse.tracking.shapes.constants import DAY_S, SHAPES, SLOT_S
from pydsse.tracking.shapes.fitting import Shapes, fitted_shapes
from pydsse.tracking.shapes.in_case import CaseShapes
from pydsse.tracking.shapes.ports import PortForecasts
from pydsse.tracking.shapes.record import LoadRecord
from pydsse.tracking.shapes.series import injecting_nodes, positions, series_codes
from pydsse.tracking.shapes.sources import NO_FORECASTS, GivenForecasts, Moment, learnt_forecast

_HALF = SAME_TIME_S / 2


def are_late(reports: Reports) -> Bools:
    return reports.arrived - reports.sampled >= SHAPES.late_s


def _are_slow(reports: Reports) -> Bools:
    return are_late(reports) | (reports.interval >= SHAPES.least_interval_s)


class Foreknowledge(NamedTuple):
    """What the user gives beside the readings."""

    history: LoadRecord = LoadRecord.empty(np.zeros(0, int))
    given: GivenForecasts = NO_FORECASTS

    @classmethod
    def of_codes(cls, of_history: Sequence[int], of_given: Sequence[int]) -> Foreknowledge:
        """With these series and no values, for a stream whose state will be restored."""
        reports = replace(Reports.before_any(len(of_given)), meter=np.array(of_given, dtype=int))
        return cls(LoadRecord.empty(np.array(of_history, dtype=int)), GivenForecasts(reports))

    @property
    def codes(self) -> Ints:
        return np.union1d(self.history.codes, self.given.reports.meter)

    def injecting(self, network: Network) -> tuple[int, ...]:
        """The `bus_rows` of the nodes that it shows to have a load, although the case has none."""
        if not len(self.codes):
            return ()
        nodes = injecting_nodes(network, self.codes)
        return tuple(network.bus_rows[nodes[network.zero_injection[nodes]]].tolist())


NOTHING_KNOWN = Foreknowledge()


@dataclass(frozen=True, eq=False)
class ShapeState:
    """Its shapes, and its fields from `first` on, change only at the first time of a stretch."""

    record: LoadRecord
    given: GivenForecasts
    shapes: Shapes
    is_slow: Bools  # of each meter: its last report was late, or a mean over a long interval
    is_live: Bools  # its last report came on time
    was_late: Bools  # its reports came late, and have been put at their own times
    has_news: bool  # the record has changed since the shapes were fitted
    time: float  # the last that was passed
    first: float  # the stream's first time
    since: float  # from which the shapes are wanted
    fitted: Floats  # when they were fitted, and by how many slots local time was ahead
    stretch: float  # the first time of the present one, or NaN if the shapes are not used in it
    is_included: Bools  # as in an `Expectation`

    @property
    def is_used(self) -> bool:
        return not np.isnan(self.stretch)


class Stretch(NamedTuple):
    """Consecutive times that share a forecast, or that have none."""

    rows: slice
    state: ShapeState  # after them


class ShapeKeeper:
    def __init__(self, network: Network, meters: Meters, known: Foreknowledge) -> None:
        self._network, self._known, codes = network, known, series_codes(network, meters)
        #: The meters of a load or a generator.
        self.is_load = codes >= 0
        self._codes = codes
        self._is_power = meters.are(*POWERS, *CURRENTS)
        self._series = positions(codes, np.union1d(known.history.codes, codes[self.is_load]))
        self._few = SHAPES.few * 2 * np.count_nonzero(~network.zero_injection[network.pq])
        self._in_case = CaseShapes(network)

    @property
    def known_codes(self) -> tuple[list[int], list[int]]:
        """The arguments of `Foreknowledge.of_codes`."""
        history, given = self._known
        return history.codes.tolist(), np.unique(given.reports.meter).tolist()

    @cached_property
    def _ports(self) -> PortForecasts:
        return PortForecasts(self._network)

    def initial_state(self) -> ShapeState:
        """With a history or a forecast, the shapes are wanted from the start."""
        record, never = self._known.history.with_series(self._codes), self._codes < -1
        return ShapeState(
            *(record, self._known.given, Shapes.none(), never, never, never),
            has_news=bool(record.days),
            time=-np.inf,
            first=np.inf,
            since=-np.inf if len(self._known.codes) else np.inf,
            fitted=np.array([-np.inf, 0]),
            stretch=np.nan,
            is_included=never,
        )

    def in_hindsight(self, state: ShapeState, replay: Replay) -> ShapeState:
        """For a recording whose late reports are at their own times."""
        was_late, (first, last) = replay.was_late, replay.span
        assert was_late is not None
        is_wanted = last - first >= SHAPES.long_s and (was_late & self.is_load).any()
        return replace(state, was_late=was_late, since=-np.inf if is_wanted else state.since)

    def foreseen(self, state: ShapeState, reports: Reports, calendar: Calendar) -> ShapeState:
        """With reports in the record that are still to come, as they may be in hindsight."""
        return self._recorded(state, reports[state.was_late[reports.meter]], calendar)

    def _recorded(self, state: ShapeState, reports: Reports, calendar: Calendar) -> ShapeState:
        if not (calendar.has_dates and len(own := reports[self.is_load[reports.meter]])):
            return state
        record = state.record.after(replace(own, meter=self._series[own.meter]), calendar)
        return replace(state, record=record, has_news=True)

    def _taken_in(self, state: ShapeState, reports: Reports, calendar: Calendar) -> ShapeState:
        """Until the shapes are used, only slow readings are worth the work of recording them."""
        if not len(reports):
            return state
        is_slow, is_live = state.is_slow.copy(), state.is_live.copy()
        is_slow[reports.meter] = is_kept = _are_slow(reports)
        is_live[reports.meter] = ~are_late(reports)
        if (is_kept := (is_kept | state.is_used) & ~state.was_late[reports.meter]).any():
            state = self._recorded(state, reports[is_kept], calendar)
        return replace(state, is_slow=is_slow, is_live=is_live)

    def _are_wanted(self, state: ShapeState, time: float) -> bool:
        """Whether shapes serve better from now on than a level that follows the readings."""
        if self._in_case.has_any and self._is_power.sum() < self._few:
            return True
        live, late = state.is_live & self.is_load, state.is_slow & ~state.is_live & self.is_load
        are_few = late.sum() > live.sum() or np.sum(state.is_live & self._is_power) < self._few
        return bool(are_few and time >= state.first + SHAPES.long_s)

    def _refitted(self, state: ShapeState, time: float, calendar: Calendar) -> ShapeState:
        """If that is due. A first fit is repeated in every slot until it has a whole day."""
        today = int((calendar.origin + time) // DAY_S)
        offset, record = calendar.offset_slots(calendar.origin + time), state.record
        state = replace(state, record=record.without_old_days(today))
        is_due = time >= state.fitted[0] + SHAPES.refit_s or not state.shapes.is_known.any()
        if not state.is_used or not ((is_due and state.has_news) or offset != state.fitted[1]):
            return state
        release_after(state.shapes.level.size)  # the fit's arrays would come on top of that
        shapes = fitted_shapes(state.record, today, offset)
        release_after(shapes.level.size)
        return replace(state, shapes=shapes, fitted=np.array([time, offset]), has_news=False)

    def _at_new_stretch(self, state: ShapeState, time: float, calendar: Calendar) -> ShapeState:
        """The filter's work grows with the square of the live meters, so those may be too many."""
        state = replace(state, first=min(state.first, time))
        if calendar.has_dates and state.since > time and self._are_wanted(state, time):
            state = replace(state, since=time)
        is_included = self.is_load & (state.is_slow | state.was_late) & calendar.has_dates
        is_used = state.since <= time and np.sum(state.is_live & ~is_included) <= FEW_READINGS
        state = replace(state, stretch=time if is_used else np.nan, is_included=is_included)
        return self._refitted(state, time, calendar) if calendar.has_dates else state

    def _ends(self, state: ShapeState, moments: Floats) -> Floats:
        """Of each moment's slot, or of its part of a user's forecast if that is sooner."""
        given = np.append(state.given.moments, np.inf)
        of_given = given[np.searchsorted(given, moments - ROUNDING_S)]
        return np.minimum(SLOT_S * (slot_of(moments) + 1), of_given)

    def advance(
        self, state: ShapeState, reports: Reports, times: Floats, calendar: Calendar
    ) -> Iterator[Stretch]:
        """`reports` are those that arrive up to the last of the times, in that order.

        A stretch begins with each slot, and whenever a slow reading of a load arrives.
        """
        if not calendar.has_dates and state.since == np.inf:
            yield Stretch(slice(0, len(times)), state)
            return
        before = max(state.time, times[0] - DAY_S)
        begins = np.diff(self._ends(state, calendar.origin + np.append(before, times))) != 0
        arrivals = reports.arrived[_are_slow(reports) & self.is_load[reports.meter]]
        begins[np.searchsorted(times, arrivals - _HALF).clip(max=len(times) - 1)] = True
        first, taken = 0, 0
        for row in np.flatnonzero(begins).tolist():
            earlier = int(np.searchsorted(reports.arrived, times[row - 1] + _HALF)) if row else 0
            now = int(np.searchsorted(reports.arrived, times[row] + _HALF))
            last = self._taken_in(state, reports[taken:earlier], calendar)
            state, taken = self._taken_in(last, reports[earlier:now], calendar), now
            state = self._at_new_stretch(state, float(times[row]), calendar)
            if row and (last.is_used or state.is_used):
                yield Stretch(slice(first, row), replace(last, time=float(times[row - 1])))
                first = row
        state = self._taken_in(state, reports[taken:], calendar)
        yield Stretch(slice(first, len(times)), replace(state, time=float(times[-1])))

    def _forecast(self, state: ShapeState, calendar: Calendar, read: Bools) -> LoadForecast:
        end = float(self._ends(state, np.array([calendar.origin + state.stretch]))[0])
        now = Moment(int(slot_of(end)), calendar.offset_slots(end))
        is_read = np.isin(np.arange(len(state.record.codes)), self._series[read])
        known = [learnt_forecast(state.shapes, state.record, now, is_read)]
        known += [state.given.at(end, now.offset)] if len(state.given.reports) else []
        in_case = self._in_case.at(now.slot + now.offset if calendar.has_dates else None)
        return self._ports.completed(known, in_case)

    def expectation(
        self, state: ShapeState, calendar: Calendar, left_out: Ints | None = None
    ) -> Expectation | None:
        """For the state's stretch, if the shapes are used. No load follows a meter `left_out`."""
        if not state.is_used:
            return None
        read = state.is_included.copy()
        read[[] if left_out is None else left_out] = False
        forecast = partial(self._forecast, state, calendar, read)
        return Expectation(state.stretch, forecast, state.is_included)
