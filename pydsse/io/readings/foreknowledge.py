"""Reads what a user knows of the loads beforehand: earlier readings, and forecasts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Ints
from pydsse.errors import InputError, listing
from pydsse.grid.network import Network
from pydsse.io.readings.described import describes_itself
from pydsse.io.readings.recording import Recording, read_readings
from pydsse.io.readings.sources import Sources, as_list
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import DailyDialect, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.holding import SAME_TIME_S
from pydsse.tracking.shapes.calendar import Calendar
from pydsse.tracking.shapes.constants import DAY_S
from pydsse.tracking.shapes.record import LoadRecord
from pydsse.tracking.shapes.series import positions, series_codes
from pydsse.tracking.shapes.sources import GivenForecasts


class Earlier(NamedTuple):
    """One of the two settings, as it was read."""

    setting: str
    recording: Recording
    codes: Ints  # of each of its meters, as in `series_codes`

    @property
    def period_s(self) -> float:
        """As in `GivenForecasts`. Times of day without a date are read as those of 1970-01-01."""
        clock, last = self.recording.clock, self.recording.span[1]
        if isinstance(clock.origin, float):
            return np.inf if self.recording.is_snapshot and not clock.origin + last else 0.0
        return DAY_S * (clock.origin.timestamp() + last <= DAY_S)


@contextmanager
def _naming(setting: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None


def read_earlier(
    setting: str, sources: Sources, network: Network, dialect: Dialect, meters: TableLike | None
) -> Earlier:
    """Tables like those of readings. They go by the meter list, unless they describe themselves."""
    dialect = DailyDialect(**vars(dialect)) if setting == "forecast" else dialect
    with _naming(setting):
        if meters is not None and all(describes_itself(s, dialect) for s in as_list(sources)):
            meters = None
        recording = read_readings(sources, network, dialect, meters, lambda own: own.kind >= 0)
        if ((codes := series_codes(network, recording.meters)) < 0).all():
            raise InputError(
                "it has no p_inj or q_inj of a load, only "
                f"{listing(recording.meters.labels(network), 6)}. Give the loads' own powers, or "
                "leave it out."
            )
    return Earlier(setting, recording, codes)


def require_one_kind(setting: str, own: Clock, of_readings: Clock) -> None:
    """Times with a zone and times without one could be hours apart."""
    kinds = [
        "date-times with a zone"
        if each.kind == "seconds" and each.calendar(None).has_dates
        else each.kind
        for each in (own, of_readings)
    ]
    if kinds[0] != kinds[1]:
        remedy = "Give both dates" if "seconds" in kinds else "Pass --timezone"
        raise InputError(
            f"{setting}: its times are {own.kind}, but the readings' are {of_readings.kind}. "
            f"{remedy}."
        )


def as_record(
    history: Earlier, calendar: Calendar, until: float = np.inf
) -> tuple[LoadRecord, int]:
    """The last weeks up to a moment, and how many of the loads' readings come after that."""
    if not calendar.has_dates:
        raise InputError(
            "history: its times have no dates, so the loads' days cannot be told. Write them like "
            "2026-03-31 14:15, or leave it out."
        )
    record, n_later = LoadRecord.empty(history.codes), 0
    series = positions(history.codes, record.codes)
    for reports, _ in history.recording.batches():
        reports = reports[series[reports.meter] >= 0]
        is_later = calendar.origin + reports.sampled > until + SAME_TIME_S
        reports, n_later = reports[~is_later], n_later + int(is_later.sum())
        record = record.after(replace(reports, meter=series[reports.meter]), calendar)
        record = record.without_old_days()
    if not record.days:
        raise InputError(
            "history: all its readings of loads come after the first of the readings. Give them "
            "with the readings instead, and pass --hindsight if they came late."
        )
    return record, n_later


def as_forecasts(forecast: Earlier) -> GivenForecasts:
    reports, codes, clock = forecast.recording.reports, forecast.codes, forecast.recording.clock
    reports = reports[codes[reports.meter] >= 0]
    moments = clock.calendar(None).origin + reports.sampled
    reports = replace(reports, meter=codes[reports.meter], sampled=moments, arrived=moments)
    return GivenForecasts.of(reports, forecast.period_s)
