"""The settings `history` and `forecast`, and what users are told of the loads' shapes."""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Ints
from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.readings.foreknowledge import (
    Earlier,
    as_forecasts,
    as_record,
    read_earlier,
    require_one_kind,
)
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.methods import SERIES_DEFAULT, SNAPSHOT_DEFAULT, Method, find_method
from pydsse.recorded.plausibility import suspicious_values
from pydsse.settings.schema import EstimatorSettings
from pydsse.tracking.choice import FEW_READINGS
from pydsse.tracking.shapes.constants import DAY_S, SLOT_S
from pydsse.tracking.shapes.keeper import NOTHING_KNOWN, Foreknowledge, ShapeState
from pydsse.tracking.shapes.series import injecting_nodes
from pydsse.tracking.shapes.sources import GivenForecasts

_OLD_S = 7 * DAY_S


class Beforehand(NamedTuple):
    """The two settings, as the user has given them."""

    history: Sources | None = None
    forecast: Sources | None = None

    @property
    def names(self) -> list[str]:
        return [name for name, given in self._asdict().items() if given is not None]

    def method(self, asked: str | Method | None, is_snapshot: bool = False) -> Method:
        usual = SNAPSHOT_DEFAULT if is_snapshot and not self.names else SERIES_DEFAULT
        method = find_method(asked or usual)
        if self.names and not method.capabilities.uses_shapes:
            raise InputError(
                f"{listing(self.names)}: only the method tracking uses this, and not "
                f"{method.name}. Leave out one of the two."
            )
        return method

    def settings(self, given: EstimatorSettings) -> EstimatorSettings:
        """With either, forecasts stand in for the loads that have no meter."""
        return given.model_copy(update={"pseudo": True}) if self.names else given

    def read(self, network: Network, dialect: Dialect, meters: TableLike | None) -> list[Earlier]:
        return [read_earlier(n, getattr(self, n), network, dialect, meters) for n in self.names]


class Known(NamedTuple):
    loads: Foreknowledge
    clock: Clock  # the readings', with the offsets from UTC that the history has shown
    notes: list[str]
    warnings: list[str]


def _doubts(earlier: Earlier, network: Network) -> list[str]:
    own, is_load = earlier.recording, earlier.codes >= 0
    values = own.meters[is_load], own.usual[is_load], own.typical.sigma[is_load]
    return [
        f"{earlier.setting}: {each}" for each in own.warnings + suspicious_values(network, *values)
    ]


def forecast_gaps(given: GivenForecasts, clock: Clock, span: tuple[float, float]) -> list[str]:
    """A warning if a dated forecast does not reach over the readings of this span."""
    origin, reports = clock.calendar(None).origin, given.reports
    if given.period_s or not len(reports):
        return []
    first, last = (
        (reports.sampled - reports.interval).min() - origin,
        reports.sampled.max() - origin,
    )
    if first - SLOT_S <= span[0] and span[1] <= last + SLOT_S:
        return []
    ends = clock.labels(np.array([first, last]))
    return [
        f"forecast: it reaches from {ends[0]} to {ends[1]}, and the readings go beyond that. There "
        "the loads follow their history, or else the case. Give a forecast for all the time."
    ]


def known_of(
    earlier: list[Earlier],
    network: Network,
    zone: str | None,
    clock: Clock | None = None,
    span: tuple[float, float] = (np.inf, -np.inf),
) -> Known:
    """For readings with this clock and span, if those are known yet."""
    loads, notes, warnings = NOTHING_KNOWN, list[str](), list[str]()
    own = clock or Clock()
    for each in earlier:
        theirs = each.recording.clock
        notes += [f"{each.setting}: {note}" for note in each.recording.notes]
        warnings += _doubts(each, network)
        if clock and clocks_of([each]):
            require_one_kind(each.setting, theirs, clock)
        if each.setting == "forecast":
            loads = loads._replace(given=as_forecasts(each))
            warnings += forecast_gaps(loads.given, own, span)
            continue
        own, until = own.with_offsets(theirs.offsets), own.calendar(zone).origin + span[0]
        record, n_later = as_record(each, Clock(theirs.origin, own.offsets).calendar(zone), until)
        loads = loads._replace(history=record)
        if n_later:
            notes.append(f"history: {n_later:,} readings after the readings' start are not used.")
        if clock and until - DAY_S * (record.newest_days()[-1] + 1) > _OLD_S:
            notes.append("history: it ends over a week before the readings, which widens the bars.")
    return Known(loads, own, notes, warnings)


def clocks_of(earlier: list[Earlier]) -> dict[str, Clock]:
    """By their settings, of those whose times must be of the readings' kind."""
    dated = (each for each in earlier if each.setting == "history" or not each.period_s)
    return {each.setting: each.recording.clock for each in dated}


def _buses(network: Network, nodes: Ints) -> str:
    return listing(dict.fromkeys(network.bus_label[nodes].tolist()), 8)


def shape_notes(network: Network, state: ShapeState, clock: Clock, zone: str | None) -> list[str]:
    """What the loads' forecasts rested on at the last time."""
    if state.since == np.inf:
        return []
    if not state.is_used:
        return [f"The loads' shapes are not used, as over {FEW_READINGS} meters are live."]
    shapes, codes = state.shapes, state.record.codes
    learnt = codes[: len(shapes.is_known)][shapes.is_known]
    known = injecting_nodes(network, np.union1d(learnt, state.given.reports.meter))
    loads = np.setdiff1d(np.flatnonzero(~network.zero_injection), network.ref)
    is_later = state.since > state.first
    since = f" from {clock.labels(np.array([state.since]))[0]} on" if is_later else ""
    notes = [f"tracking follows the loads' daily shapes and forecasts{since}."]
    if len(learnt):
        days = np.median(shapes.days[shapes.is_known])
        notes.append(
            f"{len(learnt):,} powers have a shape, typically from {days:.0f} days of readings."
        )
    if len(guessed := np.setdiff1d(loads, known)):
        notes.append(
            f"Without a history or a forecast, and so guessed from the case and from like loads, "
            f"with wider bars: bus {_buses(network, guessed)}."
        )
    if count := int(shapes.n_implausible.sum()):
        where = _buses(network, injecting_nodes(network, codes[shapes.n_implausible > 0]))
        notes.append(
            f"{count:,} quarter hours were far beyond any load, and shape none: bus {where}."
        )
    calendar = clock.calendar(zone)
    is_utc = clock.kind != "date-times without a zone" and not any(s for _, s in clock.offsets)
    if len(learnt) and calendar.has_dates and is_utc and not zone:
        notes.append(
            "The loads' days are taken in UTC, as the times give no one local time. Pass "
            "--timezone if the clocks change where the feeder is."
        )
    return notes
