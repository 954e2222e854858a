"""The estimators' model of the loads, and the fitted loads that it leaves out."""

import warnings
from collections import defaultdict

from pydsse.errors import PydsseWarning, listing
from pydsse.grid.network import Network
from pydsse.loads.fitting import ADVICE
from pydsse.settings.schema import EstimatorSettings

_MOST_NAMED = 200
_AT_SOURCE = "loads: left out at the source bus, whose injection follows from all the others"


def _unusable(settings: EstimatorSettings) -> list[str]:
    used = {(load.bus, load.kind) for load in settings.loads}
    by_verdict = defaultdict(list)
    for row in settings.loads_left_out or ():
        if (row.bus, row.kind) not in used:
            by_verdict[row.verdict].append(f"{row.kind} {row.bus}")
    return [
        f"loads: left out for want of a usable fit ({verdict}): {listing(names, _MOST_NAMED)}. "
        f"{ADVICE.get(verdict, '')}".strip()
        for verdict, names in by_verdict.items()
    ]


def _at_source(network: Network, settings: EstimatorSettings) -> list[str]:
    sources = set(network.bus_numbers[network.ref].tolist())
    return [f"{load.kind} {load.bus}" for load in settings.loads if load.bus in sources]


def left_out_loads(network: Network, settings: EstimatorSettings) -> list[str]:
    """Sentences that name each row of the setting `loads` that is not used, and say why."""
    sentences, at_source = _unusable(settings), _at_source(network, settings)
    if at_source:
        sentences.append(f"{_AT_SOURCE}: {listing(at_source, _MOST_NAMED)}.")
    if sentences and len(at_source) == len(settings.loads):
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
