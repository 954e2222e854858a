"""What is to be played: the meters of a simulation or of a recording, and their reports."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pydsse.api.inputs import open_inputs
from pydsse.api.site import takes_site
from pydsse.api.study import read_study
from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.grid.network import Network
from pydsse.io.cases.loading import CaseLike
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.holding import Reports
from pydsse.metering.meters import Meters
from pydsse.settings.schema import with_slow_defaults
from pydsse.study.instruments import IntervalMeans
from pydsse.study.simulation import Simulation

_DEFAULTS: dict[str, Any] = {"plan": "phasor", "scada_period_s": 2.0, "jobs": 1}
_USUAL_S, _CHUNK_TICKS = 3_600.0, 300


class Programme(NamedTuple):
    """The arrays have an item for each meter, in pu."""

    network: Network
    meters: Meters
    sigma: Floats
    interval_s: Floats  # of means, and otherwise 0
    first: Reports  # the first batch
    batches: Iterator[Reports]  # all of them, in the order of their arrival
    length_s: float
    about: str


@contextmanager
def simulated(given: Mapping[str, Any], duration_s: float | None) -> Iterator[Programme]:
    """The power flows are solved a few seconds ahead of what is played."""
    usual = _DEFAULTS | {"duration_s": max(duration_s or 0, _USUAL_S)}
    case, settings, _ = read_study(usual | with_slow_defaults(given))
    if len(settings.plan) > 1 or len(settings.scada_period_s) > 1:
        raise InputError("replay plays one data set. Give one --plan and one --scada-period.")
    chunk_s = settings.chunk_s or float(
        settings.ticks.seconds(range(_CHUNK_TICKS, _CHUNK_TICKS + 1))[0]
    )
    simulation = Simulation(case, settings.model_copy(update={"chunk_s": chunk_s}))
    instruments = simulation.instruments[0]
    schedule, meters = instruments.schedule(settings.scada_period_s[0]), instruments.plan.meters
    incidents, means = instruments.meter_incidents(), IntervalMeans(meters, schedule, False)
    with simulation.workers() as pool:
        sampled = (own for (own,) in simulation.chunks(pool))
        batches = (
            incidents.spoilt(means.averaged(instruments.reports(s, schedule), s)) for s in sampled
        )
        first, about = next(batches), f"a simulation by {simulation.truth.engine}"
        own = simulation.network, meters, instruments.sigma, np.zeros(len(meters))
        yield Programme(*own, first, chain([first], batches), settings.duration_s, about)


@takes_site()
def recorded(
    case: CaseLike,
    readings: Sources | None = None,
    meters: TableLike | None = None,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> Programme:
    _, network, recording, *_ = open_inputs(
        case, readings, meters, Dialect(decimal, date_order, timezone)
    )
    batches = (reports for reports, _ in recording.batches() if len(reports))
    first, own = next(batches), (recording.meters, recording.sigma, recording.typical.interval)
    return Programme(
        network, *own, first, chain([first], batches), float(np.ptp(recording.span)), "a recording"
    )
