"""`Estimator`: the state of a feeder, kept up to date as readings come in."""

import json
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydsse.api.inputs import on_its_network, warn
from pydsse.api.shapes import Beforehand, clocks_of, forecast_gaps, known_of
from pydsse.api.site import takes_site
from pydsse.api.streams import joined
from pydsse.errors import InputError
from pydsse.events.monitor.log import Event
from pydsse.grid.build import build_network
from pydsse.grid.case import Interval, case_from_dict, case_of_circuit
from pydsse.grid.circuit import Circuit
from pydsse.grid.network import Network
from pydsse.io.cases.loading import CaseLike, load_case
from pydsse.io.meters.meter_list import MeterList, read_meter_list
from pydsse.io.output.files import PathLike, input_files, refuse_inputs
from pydsse.io.output.states import Tree, load_tree, restored, save_tree
from pydsse.io.readings.assembly import AssemblyState
from pydsse.io.readings.batches import Batch, BatchReader
from pydsse.io.readings.doubts import assumed_directions, several_on_a_bus
from pydsse.io.readings.exports import unknown_tags
from pydsse.io.readings.foreknowledge import read_earlier, require_one_kind
from pydsse.io.readings.sources import Sources
from pydsse.io.site import FileEntry, is_site, laid_out, read_site
from pydsse.io.tables.clock import Clock
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.holding import Reports
from pydsse.metering.meters import ERROR_PARTS, Meters
from pydsse.methods import METHODS, Method, find_method
from pydsse.recorded.plausibility import suspicious_values, uncertain_directions
from pydsse.recorded.receiver import Estimates, Receiver, fewer_chunks
from pydsse.recorded.stream import Stream, StreamState
from pydsse.recorded.tables import Tables
from pydsse.settings.loads import left_out_loads
from pydsse.settings.schema import EstimatorSettings
from pydsse.settings.sources import given_settings
from pydsse.text_files import check_file
from pydsse.tracking.choice import CLIQUES, EXACT
from pydsse.tracking.shapes.calendar import UNDATED, Calendar
from pydsse.tracking.shapes.keeper import Foreknowledge

#: Of the file that `save` writes. It rises with any change to a state that the file holds.
_FILE_VERSION = 4
_MOST_BETWEEN_REPORTS = 100_000
_LONG_S = 3_600.0
_MOST_BYTES = 8_000_000_000
_REMEDY = "Start a new Estimator, or load a file that Estimator.save wrote."


class _Counts(NamedTuple):
    reports: int = 0
    missed: int = 0
    late: int = 0
    repeated: int = 0
    unknown: int = 0


@dataclass(frozen=True, eq=False)
class Update:
    """What `Estimator.update` returns: the estimates for the new times.

    Attributes:
        states, flows, checks, suspects, violations: DataFrames with the columns of the files that
            `estimate` writes. They have no rows if the readings brought no new time to estimate.
        events: The events that were raised, changed or ended by these readings. A row replaces an
            earlier one with the same number in `event`. If more readings of one time show that its
            event was wrong, that row comes again, ended and with the `action` "withdrawn".
        counts: How many of the rows were `reports` in all, and how many of those were `missed`,
            `late`, `repeated` or `unknown`.
        revised: True if the first time had been returned before. More readings came for it, and
            these rows replace the earlier ones.
        waiting_for: While the network is not observable yet, the meters that have not reported.
    """

    counts: dict[str, int]
    revised: bool
    waiting_for: list[str]
    _tables: Tables = field(repr=False)
    _chunks: list[Estimates] = field(repr=False)
    _events: list[Event] = field(repr=False)

    @cached_property
    def states(self) -> pd.DataFrame:
        return joined([self._tables.states(chunk) for chunk in self._chunks])

    @cached_property
    def flows(self) -> pd.DataFrame:
        return joined([self._tables.flows(chunk) for chunk in self._chunks])

    @cached_property
    def checks(self) -> pd.DataFrame:
        return joined([self._tables.checks(chunk) for chunk in self._chunks])

    @cached_property
    def suspects(self) -> pd.DataFrame:
        return joined([self._tables.suspects(chunk) for chunk in self._chunks])

    @cached_property
    def violations(self) -> pd.DataFrame:
        return joined([self._tables.violations(chunk) for chunk in self._chunks])

    @cached_property
    def events(self) -> pd.DataFrame:
        return self._tables.events(self._events)


def merged(updates: list[Update]) -> Update:
    """The tables of consecutive updates as one's, with the counts of the last."""
    chunks = fewer_chunks(chunk for own in updates for chunk in own._chunks)
    events = [event for own in updates for event in own._events]
    return replace(updates[-1], _chunks=chunks or updates[-1]._chunks, _events=events)


class Estimator:
    """Estimates a feeder's state from readings as they come, in constant memory.

    Its numbers are the same however the readings are cut into updates, and across `save` and
    `load`. They are those of `estimate` as long as nothing is wrong. But it is causal: it acts on
    an event only from the time at which it is raised, and never estimates the past again. Nor does
    it survey whole devices for a wrong clock or order of voltages, which takes a recording.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`. Or a site file, which
            also gives the meter list, the settings, and the layouts of the files that it covers.
        meters: A DataFrame or a file with a row for each meter: its name in `meter`, its `kind`,
            `bus`, and `sigma` (the standard deviation, in its unit) or `accuracy_pct`; and as
            needed `phase`, `to_bus`, `branch`, `unit`, `scale` (a factor on its values, like -1),
            `interval_s` (it reports means or energies), `part` (it adds up with others),
            `device` (it shares its wiring with the others of that name), and `noise`,
            `resolution` and `deadband` (the parts of its error, which are otherwise learnt).
            The further columns are as in the manual's page on meter lists.
        method: A method's name or a `Method`. The default is "tracking".
        history, forecast, decimal, date_order, timezone: As for `estimate`.
        **settings: As for `estimate`, such as `every_s` in seconds or `confidence`.

    Raises:
        NotObservableError: If the listed meters cannot determine every voltage.

    Example:
        >>> live = pydsse.Estimator("case33bw", "examples/meters.csv")
        >>> readings = pd.read_csv("examples/stream.csv")  # time, meter, value
        >>> for time, rows in readings.groupby("time"):
        ...     states = live.update(rows).states
    """

    @takes_site(EstimatorSettings)
    def __init__(
        self,
        case: CaseLike,
        meters: TableLike | None = None,
        method: str | Method | None = None,
        *,
        history: Sources | None = None,
        forecast: Sources | None = None,
        decimal: Decimal | None = None,
        date_order: DateOrder | None = None,
        timezone: str | None = None,
        **settings: Any,
    ) -> None:
        if meters is None:
            raise InputError(
                "An Estimator needs a meter list. Give meters, or name it in the site file."
            )
        beforehand, dialect = Beforehand(history, forecast), Dialect(decimal, date_order, timezone)
        checked = beforehand.settings(EstimatorSettings.read(given_settings(None, settings)))

        def read(network: Network) -> tuple[MeterList, Meters]:
            listed = read_meter_list(meters, network, decimal)
            return listed, listed.located(network)[0]

        _, network, messages, listed = on_its_network(load_case(case), read)
        chosen, earlier = beforehand.method(method), beforehand.read(network, dialect, meters)
        known = known_of(earlier, network, timezone)
        self._open(network, listed, chosen, checked, dialect, known.loads)
        self._earlier = clocks_of(earlier)
        self._files = read_site(case).files if is_site(case) else ()
        self._inputs = [path.resolve() for path in input_files(case, meters, history, forecast)]
        messages += (
            known.warnings
            + several_on_a_bus(listed)
            + assumed_directions(listed)
            + uncertain_directions(self._stream.model)
        )
        warn([*network.case.notes, *left_out_loads(network, checked), *messages])

    def _open(
        self,
        network: Network,
        listed: MeterList,
        method: Method,
        settings: EstimatorSettings,
        dialect: Dialect,
        known: Foreknowledge,
    ) -> None:
        self._listed, self._settings, self._dialect = listed, settings, dialect
        self._reader, self._inputs = BatchReader(listed, network, dialect), list[Path]()
        own = network, self._reader.meters, self._reader.sigma
        self._stream = Stream(*own, method, settings, known=known)
        self._assembly = AssemblyState.before_any(len(listed))
        self._state, self._counts = self._stream.initial_state(), _Counts()
        self._clock: Clock | None = None

    def __repr__(self) -> str:
        model, method = self._stream.model, self._stream.method.name
        return f"Estimator({model.network.case.name!r}, {len(model.meters)} meters, {method!r})"

    @property
    def counts(self) -> dict[str, int]:
        """The sums of `Update.counts` over all updates."""
        return self._counts._asdict()

    @property
    def events(self) -> pd.DataFrame:
        """The events that are open now, with the columns of events.csv."""
        events = self._state.after.monitor.memory.log.events.values()
        return self._tables(self._clock).events(e for e in events if np.isnan(e.end))

    def _tables(self, clock: Clock | None) -> Tables:
        return Tables(self._stream.setups.of_case, self._reader.meters, clock or Clock())

    def _calendar(self, clock: Clock | None) -> Calendar:
        """The first readings' times must be of the kind that a history or a forecast has."""
        if clock and not self._clock:
            for setting, own in self._earlier.items():
                require_one_kind(setting, own, clock)
        if clock and (history := self._earlier.get("history")) and history.offsets:
            clock = clock.with_offsets(history.offsets)
        return clock.calendar(self._dialect.timezone) if clock else UNDATED

    def _with_forecast(self, forecast: Sources, clock: Clock | None) -> StreamState:
        """The state, with a forecast that counts from the next time on."""
        earlier = read_earlier("forecast", forecast, self._stream.network, self._dialect, None)
        Beforehand(forecast=forecast).method(self._stream.method)
        if clock and not earlier.period_s:
            require_one_kind("forecast", earlier.recording.clock, clock)
        known = known_of([earlier], self._stream.network, self._dialect.timezone)
        warn(known.warnings)
        return self._stream.with_forecasts(self._state, known.loads.given)

    def update(self, readings: Sources, *, forecast: Sources | None = None) -> Update:
        """Take in more readings, and estimate at their times.

        Args:
            readings: A DataFrame, or a file, with `time` (seconds or date-times), `meter` and
                `value` (in the meter's unit; NaN is a missed report), in any order of rows. It may
                have `quality`, `sigma`, and `received` for the time at which a report arrived. Or
                it is wide, with a column for each meter. A list of tables is read as one.
            forecast: A newer one, whose rows each say what they are of. It replaces the last.

        A report older than the newest time so far is late: no past estimate changes, but the next
        one uses it if its meter has nothing newer, and a load's shape learns from it. A report with
        the time of its meter's newest is repeated, and the first counts. Meters that the list lacks
        get a warning.

        Raises:
            InputError: If a row is faulty. The estimator is then as it was before the call.

        Example:
            >>> live = pydsse.Estimator("case33bw", "examples/meters.csv")
            >>> result = live.update(pd.read_csv("examples/stream.csv"))
            >>> lowest = result.states["vm_pu"].min()
        """
        if self._files and not isinstance(readings, pd.DataFrame):
            readings = laid_out(
                self._files, readings if isinstance(readings, list | tuple) else [readings]
            )
        batch, old = self._reader.read(readings, self._clock, self._assembly), self._state
        self._refuse_a_leap(batch)
        receiver, stream = Receiver(), self._stream.on(self._calendar(batch.clock))
        state = old if forecast is None else self._with_forecast(forecast, batch.clock)
        state = stream.update(state, batch.reports, batch.times, receiver)
        chunks, events = list(receiver.held), list(receiver.told.values())
        warn(self._warnings(batch, state))
        counts = _Counts(
            reports=batch.n_rows + batch.unknown.total(),
            missed=batch.n_missed,
            late=state.n_late - old.n_late,
            repeated=state.n_repeated - old.n_repeated,
            unknown=batch.unknown.total(),
        )
        tables = self._tables(batch.clock)
        revised = bool(chunks and old.start <= chunks[0].step.held.time[0] <= old.after.time)
        silent = np.isinf(state.start) & np.isnan(self._held(state).value)
        names, found = self._reader.meters.name[silent].tolist(), chunks or [tables.no_estimates()]
        totals = _Counts(*map(sum, zip(self._counts, counts, strict=True)))
        self._state, self._clock, self._counts = state, batch.clock, totals
        self._assembly = batch.assembly
        return Update(counts._asdict(), revised, names, tables, found, events)

    def _refuse_a_leap(self, batch: Batch) -> None:
        """With `every_s`, one mistyped time would ask for more estimates than memory holds."""
        if not (batch.clock and len(batch.times)):
            return
        count = self._stream.estimates_until(self._state, batch.times[-1])
        if count > len(batch.times) + _MOST_BETWEEN_REPORTS:
            raise InputError(
                f"The time {batch.clock.labels(batch.times[-1:])[0]} asks for {count:,} estimates "
                "in one update. Mend that time or, after a long gap, start a new Estimator."
            )

    def _held(self, state: StreamState) -> Reports:
        return state.after.kept[: len(self._reader.meters)]

    def _forecast_warnings(self, clock: Clock | None, state: StreamState) -> list[str]:
        """One for each forecast, at the first update that it does not reach."""
        given, old = state.after.shapes.given, self._state
        if not (clock and len(given.reports) and state.newest > old.newest):
            return []
        is_same = given is old.after.shapes.given and np.isfinite(old.newest)
        if is_same and forecast_gaps(given, clock, (old.newest, old.newest)):
            return []
        return forecast_gaps(given, clock, (state.newest, state.newest))

    def _warnings(self, batch: Batch, state: StreamState) -> list[str]:
        """The values are checked against the case once, when the network becomes observable."""
        messages = [unknown_tags(batch.unknown)] * bool(batch.unknown) + batch.warnings
        newest = self._state.newest
        messages += self._forecast_warnings(batch.clock, state)
        stream, is_old = self._stream, len(batch.times) and batch.times[-1] < newest - _LONG_S
        if is_old and stream.on(self._calendar(batch.clock)).learns_shapes:
            is_old = not stream.keeper.is_load[batch.reports.meter].any()
        if batch.clock and is_old:
            messages.append(
                "All these readings are over an hour older than the newest time so far, "
                f"{batch.clock.labels(np.array([newest]))[0]}, and give no estimate. If that time "
                "was wrong, load an earlier save or start a new Estimator."
            )
        if np.isinf(self._state.start) and np.isfinite(state.start):
            held, meters = self._held(state), self._reader.meters
            messages += suspicious_values(self._stream.network, meters, held.value, held.sigma)
        return messages

    def save(self, path: PathLike) -> None:
        """Write the estimator to one file, with its case, meters and settings.

        Args:
            path: The file. An earlier one is replaced only once the new one is complete.

        Example:
            >>> live = pydsse.Estimator("case33bw", "examples/meters.csv")
            >>> live.save("feeder.npz")
        """
        if (path := Path(path)).is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot save to {path}. Name a file in a folder that exists.")
        refuse_inputs([path], [each for each in self._inputs if each.exists()])
        save_tree(path, self._saved())

    def _saved(self) -> Tree:
        case, method = self._stream.model.network.case, self._stream.method
        about = {
            "format_version": _FILE_VERSION,
            "case": [case.name, case.notes],
            "intervals": case.intervals,
            "open_at_first": self._stream.network.open_at_first.tolist(),
            "method": [method.name, METHODS.get(method.name) is method],
            "settings": self._settings.model_dump(mode="json"),
            "dialect": asdict(self._dialect),
            "files": [entry.as_json() for entry in self._files],
            "clock": self._clock and self._clock.as_json(),
            "earlier": {setting: clock.as_json() for setting, clock in self._earlier.items()},
            "known": self._stream.keeper.known_codes,
        }
        tables = (
            {"baseMVA": case.base_mva, "circuit": case.circuit} if case.circuit else case.to_dict()
        )
        parts: Tree = {"case": tables, "meters": self._listed, "counts": self._counts}
        parts["assembly"] = self._assembly
        return {"estimator": json.dumps(about), **parts, "state": self._state}

    @classmethod
    def load(cls, path: PathLike, method: Method | None = None) -> Estimator:
        """The estimator that `save` wrote, ready for its next update.

        Args:
            path: The file.
            method: Your own `Method`, if the estimator had one: a file cannot hold a function.

        Example:
            >>> pydsse.Estimator("case33bw", "examples/meters.csv").save("feeder.npz")
            >>> live = pydsse.Estimator.load("feeder.npz")
        """
        check_file(Path(path), "saved estimator", _MOST_BYTES)
        saved, live = load_tree(Path(path), _REMEDY), cls.__new__(cls)
        try:
            live._restore(saved, json.loads(saved["estimator"]), method, path)
        except KeyError, json.JSONDecodeError:
            raise InputError(f"{path} does not hold a whole estimator. {_REMEDY}") from None
        return live

    def _restore(
        self, saved: Tree, about: dict[str, Any], own: Method | None, path: PathLike
    ) -> None:
        if (version := about["format_version"]) > _FILE_VERSION:
            raise InputError(f"{path} was saved by a newer pydsse. Upgrade to load it.")
        (name, is_built_in), (case_name, notes) = about["method"], about["case"]
        method = find_method(own or name) if own or is_built_in else None
        if method is None or method.name != name:
            advice = "Leave out method=." if is_built_in else "Pass that Method as method=."
            raise InputError(f"{path} was saved with the method '{name}'. {advice}")
        if tables := saved["case"].get("circuit"):
            circuit = Circuit.from_tree(tables)
            case = case_of_circuit(case_name, saved["case"]["baseMVA"], circuit, notes)
        else:
            case = replace(case_from_dict(saved["case"], case_name), notes=tuple(notes))
        case = replace(
            case, intervals=tuple(Interval(*each) for each in about.get("intervals", ()))
        )
        count = len(saved["meters"]["name"])
        if version < 2:
            saved["meters"]["device"] = np.full(count, "", dtype=object)
        if version < 3:
            saved["meters"] |= dict.fromkeys((*ERROR_PARTS, "step_pct"), np.full(count, np.nan))
            saved["meters"] |= dict.fromkeys(
                ("value_offset", "clock_s", "relative"), np.zeros(count)
            )
        if version < 4:
            saved["meters"] |= dict.fromkeys(("is_start", "net"), np.full(count, np.nan))
        self._files = tuple(FileEntry.from_json(*each) for each in about.get("files", ()))
        listed = MeterList(*(saved["meters"][each.name] for each in fields(MeterList)))
        about["settings"].setdefault("filter", "exact")  # the only one before that setting
        if version < 4 and name == "tracking":  # `auto` had not the factored filter to choose
            has_matrix = "covariance" in saved["state"]["after"]["state"]["memory"]["estimate"]
            about["settings"]["filter"] = EXACT if has_matrix else CLIQUES
        settings, dialect = EstimatorSettings.read(about["settings"]), Dialect(**about["dialect"])
        network = build_network(case)
        network.open_at_first = np.array(about.get("open_at_first", ()), dtype=int)
        known = Foreknowledge.of_codes(*about.get("known", ((), ())))
        self._open(network, listed, method, settings, dialect, known)
        self._state = restored(self._state, saved["state"], version)
        self._assembly = restored(self._assembly, saved["assembly"], version)
        self._counts = restored(self._counts, saved["counts"], version)
        self._earlier = {n: Clock.from_json(*own) for n, own in about.get("earlier", {}).items()}
        if version < 4:
            about["clock"] = about["origin"] is not None and [about["origin"], []]
        self._clock = Clock.from_json(*about["clock"]) if about["clock"] else None
