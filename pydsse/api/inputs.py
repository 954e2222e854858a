"""Opens a case and its readings, as every job on recorded readings does."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

from pydsse.errors import PydsseWarning
from pydsse.grid.build import build_network, with_feasible_loads
from pydsse.grid.network import Network
from pydsse.io.cases.loading import CaseLike, load_case
from pydsse.io.readings.recording import Recording, Sources, read_readings
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.table import TableLike
from pydsse.recorded.plausibility import suspicious_values


class Inputs(NamedTuple):
    given: Network
    network: Network  # the same, unless it cannot carry its own loads
    recording: Recording
    warnings: list[str]  # those that were given


def warn(messages: Iterable[str], stacklevel: int = 3) -> list[str]:
    for message in (messages := list(messages)):
        warnings.warn(message, PydsseWarning, stacklevel=stacklevel)
    return messages


def open_inputs(
    case: CaseLike,
    readings: Sources,
    meters: TableLike | None,
    dialect: Dialect,
    judge: bool = True,
) -> Inputs:
    """With `judge`, the values are held against the case."""
    given = build_network(load_case(case))
    network, messages = with_feasible_loads(given)
    recording = read_readings(readings, network, dialect, meters)
    messages += recording.warnings
    if judge:
        own = recording.meters, recording.usual, recording.typical.sigma
        messages += suspicious_values(network, *own)
    return Inputs(given, network, recording, warn(messages, 4))
