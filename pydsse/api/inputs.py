"""Opens a case and its readings, as every job on recorded readings does."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pydsse.api.shapes import Beforehand, known_of
from pydsse.arrays import Bools, Floats
from pydsse.errors import InputError, PydsseWarning
from pydsse.grid.build import build_network, with_feasible_loads
from pydsse.grid.case import Case
from pydsse.grid.dead_sections import with_dead_sections
from pydsse.grid.network import Network
from pydsse.io.cases.loading import CaseLike, load_case
from pydsse.io.readings.recording import Recording, in_hindsight, read_readings
from pydsse.io.readings.sources import Sources, as_list
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.holding import SAME_TIME_S
from pydsse.metering.meters import ANGLES, Meters, Position
from pydsse.recorded.plausibility import suspicious_values
from pydsse.tracking.shapes.calendar import Calendar
from pydsse.tracking.shapes.keeper import Foreknowledge
from pydsse.tracking.shapes.series import series_codes


class Inputs(NamedTuple):
    given: Network
    network: Network  # the same, unless it cannot carry its own loads
    recording: Recording
    warnings: list[str]  # those that were given
    known: Foreknowledge
    calendar: Calendar


def warn(messages: Iterable[str]) -> list[str]:
    """As from the line that called pydsse."""
    for message in (messages := list(messages)):
        frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        inside = takewhile(
            lambda own: own.f_globals.get("__name__", "").startswith("pydsse."), frames
        )
        warnings.warn(message, PydsseWarning, stacklevel=1 + len(list(inside)))
    return messages


def on_its_network[T](
    case: Case, read: Callable[[Network], tuple[T, Meters]]
) -> tuple[Network, Network, list[str], T]:
    """The case's network, one that can carry its loads, any warning, and what was read on that.

    If the status of a switch to a section without supply is among the meters, that section is a
    part of the network, and the switch is open until its reading says otherwise.
    """
    network, messages = with_feasible_loads(given := build_network(case))
    try:
        return given, network, messages, read(network)[0]
    except InputError as refusal:
        if not (whole := with_dead_sections(given)):
            raise
        network, messages = with_feasible_loads(whole)
        network.open_at_first = whole.open_at_first
        with suppress(InputError):
            found, meters = read(network)
            is_dead = ~np.isin(whole.bus_rows, given.bus_rows)
            switched = meters.branch[meters.are(Position.STATUS)]
            if (is_dead[whole.from_node[switched]] != is_dead[whole.to_node[switched]]).any():
                return whole, network, messages, found
        raise refusal from None


def _usual_values(recording: Recording) -> Floats:
    """Angles turn with the frequency, so only first ones that were sampled together compare."""
    is_angle, first = recording.meters.are(*ANGLES), recording.typical
    is_together = np.abs(first.sampled - first.sampled[is_angle.argmax()]) < SAME_TIME_S
    return np.where(is_angle, np.where(is_together, first.value, np.nan), recording.usual)


def open_inputs(
    case: CaseLike,
    readings: Sources | None,
    meters: TableLike | None,
    dialect: Dialect,
    judge: bool = True,
    beforehand: Beforehand = Beforehand(),  # noqa: B008
    hindsight: bool = False,
) -> Inputs:
    """With `judge`, the values are held against the case."""
    tables = as_list(readings)

    def read(network: Network) -> tuple[Recording, Meters]:
        def is_excused(own: Meters) -> Bools:
            return (series_codes(network, own) >= 0) & bool(beforehand.names)

        recording = read_readings(tables, network, dialect, meters, is_excused)
        return recording, recording.meters

    given, network, messages, recording = on_its_network(load_case(case), read)
    recording = in_hindsight(recording) if hindsight else recording
    earlier, zone = beforehand.read(network, dialect, meters), dialect.timezone
    known = known_of(earlier, network, zone, recording.clock, recording.span)
    recording = replace(recording, clock=known.clock, notes=recording.notes + known.notes)
    layouts = (layout for each in earlier for layout in each.recording.layouts)
    recording = replace(recording, layouts=[*recording.layouts, *layouts])
    messages += recording.warnings + known.warnings
    if judge:
        own = recording.meters, _usual_values(recording), recording.typical.sigma
        messages += suspicious_values(network, *own)
    return Inputs(
        given, network, recording, warn(messages), known.loads, known.clock.calendar(zone)
    )
