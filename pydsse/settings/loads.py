"""The estimators' model of the loads, and the fitted loads that it leaves out."""

import warnings
from collections import defaultdict

from pydsse.errors import PydsseWarning, listing
from pydsse.grid.network import Network
from pydsse.loads.fitting import ADVICE
from pydsse.loads.model import FittedLoad, ports_of
from pydsse.metering.meters import place_name
from pydsse.settings.schema import EstimatorSettings, LeftOutLoad, Load

_MOST_NAMED = 200
_AT_SOURCE = "loads: left out at the source bus, whose injection follows from all the others"


def _name(row: Load | LeftOutLoad) -> str:
    return f"{row.kind} {place_name(row.bus, row.phase)}"


def _unusable(settings: EstimatorSettings) -> list[str]:
    used = set(map(_name, settings.loads))
    by_verdict = defaultdict(list)
    for row in settings.loads_left_out or ():
        if _name(row) not in used:
            by_verdict[row.verdict].append(_name(row))
    return [
        f"loads: left out for want of a usable fit ({verdict}): {listing(names, _MOST_NAMED)}. "
        f"{ADVICE.get(verdict, '')}".strip()
        for verdict, names in by_verdict.items()
    ]


def _without_a_port(network: Network, settings: EstimatorSettings) -> tuple[list[str], list[str]]:
    """The rows at a source, and the others that are no load's own power."""
    at_source, others = list[str](), list[str]()
    for load in settings.loads:
        node = network.index_of(load.bus)
        if node >= 0 and not len(ports_of(network, FittedLoad(**load.model_dump()))):
            (at_source if node in network.head else others).append(_name(load))
    return at_source, others


def left_out_loads(network: Network, settings: EstimatorSettings) -> list[str]:
    """Sentences that name each row of the setting `loads` that is not used, and say why."""
    sentences, (at_source, others) = _unusable(settings), _without_a_port(network, settings)
    if others:
        sentences.append(
            f"loads: left out, as the case has no load on just that phase: "
            f"{listing(others, _MOST_NAMED)}. Fit a delta load between its phases, or as a total."
        )
    if at_source:
        sentences.append(f"{_AT_SOURCE}: {listing(at_source, _MOST_NAMED)}.")
    if sentences and len(at_source + others) == len(settings.loads):
        sentences.append(
            "loads: no row is used, so every load keeps the case's level, theta and load_sd."
        )
    return sentences


def warn_of_left_out_loads(network: Network, settings: EstimatorSettings) -> list[str]:
    """Return `left_out_loads` for the notes, and warn of those rows that leave a load unfitted."""
    sentences = left_out_loads(network, settings)
    for sentence in sentences:
        if not sentence.startswith(_AT_SOURCE):
            warnings.warn(sentence, PydsseWarning, stacklevel=3)
    return sentences
