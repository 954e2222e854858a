"""Chooses between the two filters of `tracking`."""

from typing import NamedTuple

from pydsse.errors import InputError
from pydsse.estimation.model import FeederModel

EXACT, CLIQUES = "exact", "cliques"
#: The exact filter with its covariance in factors. It is chosen by the network, not by a setting.
FACTORED = "exact, in factors"
#: With up to so many readings at a time, those factors cost little. They are the quicker form of
#: the exact filter from this many nodes on.
FEW_READINGS, _MANY_NODES = 300, 400
#: The exact filter is the quicker up to about this many nodes, and cannot go beyond those limits.
_FEW_NODES, _MOST_NODES, _MOST_READINGS = 100, 1_200, 10_000
#: With this many readings for each unknown, most are of flows, and cliques lose next to nothing.
_WELL_METERED = 1.5


class Choice(NamedTuple):
    filter: str
    reason: str


WITH_SHAPES = Choice(FACTORED, "as the loads have shapes")


def _fits_exact(model: FeederModel) -> bool:
    return model.network.size <= _MOST_NODES and len(model.system.meters) <= _MOST_READINGS


def choose_filter(model: FeederModel, asked: str) -> Choice:
    nodes, readings = model.network.size, len(model.system.meters)
    fits, has_few = _fits_exact(model), len(model.meters) <= FEW_READINGS
    if asked == EXACT and not fits:
        if has_few:
            return Choice(FACTORED, "as the setting filter asks")
        raise InputError(
            f"With over {FEW_READINGS} meters, the exact filter takes at most {_MOST_NODES:,} "
            f"nodes and {_MOST_READINGS:,} readings, not {nodes:,} and {readings:,}. Leave out "
            "--filter."
        )
    if asked != "auto":
        return Choice(asked, "as the setting filter asks")
    if fits and nodes <= _FEW_NODES:
        return Choice(EXACT, f"as the network has at most {_FEW_NODES} nodes")
    unknowns = model.network.state_count - 2 * len(model.system.zero_nodes)
    if len(model.meters) >= _WELL_METERED * unknowns:
        return Choice(CLIQUES, "as the network is large and most of its flows are metered")
    if has_few and nodes > _MANY_NODES:
        return Choice(FACTORED, "as the network is large and its meters are few")
    if fits:
        return Choice(
            EXACT, "as few flows are metered; --filter cliques is quicker, and less right"
        )
    return Choice(
        CLIQUES,
        "as the network is too large for the exact one. Few flows are metered, so its error bars "
        "may be too narrow",
    )


def choice_of(estimator: object) -> Choice | None:
    """What an estimator has chosen, if it has a choice."""
    return getattr(estimator, "choice", None)


def filter_notes(choice: Choice | None, model: FeederModel, has_late: bool) -> list[str]:
    """A small network's exact filter needs no mention."""
    if choice is None or (choice.filter == EXACT and model.network.size <= _FEW_NODES):
        return []
    name = "the filter on cliques" if choice.filter == CLIQUES else "the exact filter"
    notes = [f"tracking uses {name}, {choice.reason}."]
    if has_late and choice.filter == CLIQUES:
        remedy = " --filter exact is slower, and finds more." if _fits_exact(model) else ""
        notes.append(f"Some reports arrive late. This filter misses many errors in those.{remedy}")
    return notes
