"""`place_meters`: where the next meters should go."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral

import numpy as np
import pandas as pd

from pydsse.api.inputs import open_inputs, warn
from pydsse.api.shapes import Beforehand, known_of
from pydsse.api.site import takes_site
from pydsse.arrays import Floats
from pydsse.errors import InputError
from pydsse.grid.build import build_network, with_feasible_loads
from pydsse.grid.network import Network
from pydsse.io.cases.loading import CaseLike, load_case
from pydsse.io.meters.columns import meter_table
from pydsse.io.meters.meter_list import read_meter_list
from pydsse.io.readings.batches import BatchReader
from pydsse.io.readings.recording import Recording
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.meters import POSITIONS, RECORDED, TOTAL, Kind, Meters, sending_flows
from pydsse.metering.placement import bus_indices
from pydsse.settings.build import make_model
from pydsse.settings.schema import EstimatorSettings
from pydsse.tracking.shapes.calendar import Calendar
from pydsse.tracking.shapes.keeper import Foreknowledge
from pydsse.tracking.shapes.series import series_codes
from pydsse.tracking.shapes.week import after_readings, forecasts_of_a_week
from pydsse.tracking.siting import Siting

#: The live meters with their σ, what is known of the loads, and the dates that this has.
_Present = tuple[Network, Meters, Floats, Foreknowledge, Calendar]


def _of_readings(
    network: Network, recording: Recording, known: Foreknowledge, calendar: Calendar
) -> _Present:
    """Their loads' readings add to the history."""
    known, is_live = after_readings(network, recording.meters, recording.batches, known, calendar)
    return network, recording.meters[is_live], recording.sigma[is_live], known, calendar


def _of_list(
    case: CaseLike, meters: TableLike, beforehand: Beforehand, dialect: Dialect
) -> _Present:
    """A load's meter is taken to be late if it has a history, or reports means."""
    network, messages = with_feasible_loads(build_network(load_case(case)))
    listed = read_meter_list(meters, network, dialect.decimal)
    reader = BatchReader(listed, network, dialect)
    known = known_of(beforehand.read(network, dialect, meters), network, dialect.timezone)
    warn(messages + known.warnings)
    codes = series_codes(network, reader.meters)
    of_means = series_codes(network, listed.located(network)[0])[listed.interval_s > 0]
    is_live = (codes < 0) | ~np.isin(codes, [*known.loads.history.codes, *of_means])
    calendar = Calendar(0.0, True, dialect.zone, known.clock.offsets)
    return network, reader.meters[is_live], reader.sigma[is_live], known.loads, calendar


def _table(network: Network, branches: list[int], sigma: Floats) -> pd.DataFrame:
    own = Meters.at([Kind.P_FLOW], network.from_node[branches], RECORDED, np.array(branches))
    places = meter_table(network, replace(own, across=np.full(len(own), TOTAL)))
    columns = {
        "rank": np.arange(len(branches)) + 1,
        **{name: places[name] for name in ("bus", "to_bus", "branch")},
        "sigma_before_mw": network.case.base_mva * sigma[:-1],
        "sigma_after_mw": network.case.base_mva * sigma[1:],
        "narrowed_pct": 100 * (1 - sigma[1:] / sigma[0]),
    }
    return pd.DataFrame(columns)


@takes_site(may_lack_readings=True)
def place_meters(
    case: CaseLike,
    readings: Sources | None = None,
    *,
    add: int,
    meters: TableLike | None = None,
    history: Sources | None = None,
    forecast: Sources | None = None,
    forbidden: Sequence[int | str] = (),
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Rank the branches at which live meters of P and Q would narrow the flows' bars the most.

    Args:
        case, readings, meters, history, forecast: As for `estimate`. The readings show which of
            your meters are live. A meter list is enough: a load's meter then counts as late if it
            has a history or an `interval_s`.
        add: How many meters to place. Each reads P and Q on all phases, to 1%.
        forbidden: The buses that cannot have one.
        decimal, date_order, timezone: As for `estimate`.

    Returns:
        A row for each new meter, the most useful first: its `bus`, `to_bus` and `branch`; the RMS
        of the active flows' standard deviations over a week, before and after it is added; and by
        how much it has narrowed them together with those above it.

    Example:
        >>> places = pydsse.place_meters("case33bw", meters="examples/few-meters.csv", add=3)
    """
    if not isinstance(add, Integral) or isinstance(add, bool) or add < 1:
        raise InputError(f"--add must be a whole number of meters from 1 on, not {add!r}.")
    beforehand, dialect = Beforehand(history, forecast), Dialect(decimal, date_order, timezone)
    if readings is not None:
        given = open_inputs(case, readings, meters, dialect, True, beforehand)
        present = _of_readings(given.network, given.recording, given.known, given.calendar)
    elif meters is not None:
        present = _of_list(case, meters, beforehand, dialect)
    else:
        raise InputError("--add needs the meters that you have. Give readings, or --meters.")
    network, live, sigma, known, calendar = present
    is_read, settings = ~live.are(*POSITIONS), EstimatorSettings(pseudo=True)
    own = live[is_read], sigma[is_read], settings, sending_flows(network), known.injecting(network)
    siting = Siting(make_model(network, *own), forecasts_of_a_week(network, known, calendar))
    before, barred = siting.sigma, bus_indices(network, forbidden, "forbidden")
    sites = list(
        islice(siting.best_sites(~np.isin(network.bus_of[network.from_node], barred)), add)
    )
    if len(sites) < add:
        raise InputError(f"Only {len(sites)} branches can have a meter. Lower --add.")
    return _table(network, [s.branch for s in sites], np.array([before, *(s.sigma for s in sites)]))
