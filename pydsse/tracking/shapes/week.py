"""The forecasts for a usual week, from which meters are planned."""

from dataclasses import replace

import numpy as np

from pydsse.arrays import Bools
from pydsse.grid.network import Network
from pydsse.metering.forecasts import LoadForecast
from pydsse.metering.holding import Batches, Reports
from pydsse.metering.meters import NO_METERS, Meters
from pydsse.tracking.shapes.calendar import Calendar
from pydsse.tracking.shapes.constants import DAY_S
from pydsse.tracking.shapes.keeper import Foreknowledge, ShapeKeeper, are_late
from pydsse.tracking.shapes.series import positions, series_codes

_SAMPLES = 16  # which fall on each weekday, and on each hour and a half of the day


def after_readings(
    network: Network, meters: Meters, batches: Batches, known: Foreknowledge, calendar: Calendar
) -> tuple[Foreknowledge, Bools]:
    """With the loads' readings in the history; and the meters whose last report was on time."""
    codes, is_live = series_codes(network, meters), np.zeros(len(meters), dtype=bool)
    record = known.history.with_series(codes)
    for reports, _ in batches():
        is_live[reports.meter] = ~are_late(reports)
        own = reports[(codes[reports.meter] >= 0) & calendar.has_dates]
        own = replace(own, meter=positions(codes[own.meter], record.codes))
        record = record.after(own, calendar).without_old_days()
    return known._replace(history=record), is_live


def forecasts_of_a_week(
    network: Network, known: Foreknowledge, calendar: Calendar
) -> list[LoadForecast]:
    """That after the history. With a dated forecast, they are spread over that instead."""
    days, given = known.history.newest_days(), known.given.moments
    first, length = DAY_S * (days[-1] + 1) if days else calendar.origin, 7 * DAY_S
    if len(given):
        first, length = given[0], min(given[-1] - given[0], length)
    keeper, calendar = ShapeKeeper(network, NO_METERS, known), calendar._replace(origin=first)
    state, found = replace(keeper.initial_state(), since=-np.inf), []
    for time in length * (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
        ((_, state),) = keeper.advance(state, Reports.before_any(0), np.array([time]), calendar)
        found.append(keeper.expectation(state, calendar))
    return [each.forecast() for each in found if each]
