"""Warns where the direction of a flow rests on nothing but the case."""

from pydsse.errors import listing
from pydsse.estimation.model import FeederModel
from pydsse.metering.observability import lone_magnitudes, without_direction


def uncertain_directions(model: FeederModel) -> list[str]:
    meters, network = model.meters, model.network
    if not (lone := lone_magnitudes(meters)).any():
        return []
    blind = meters[
        without_direction(network, meters[~lone], model.system.zero_nodes, meters) & lone
    ]
    return [
        f"The direction of flow is uncertain at {listing(blind.labels(network))}: a current's "
        "magnitude gives none, and no other meter settles it. The estimate takes the direction "
        "that is nearest the case's, and is wrong beyond its error bars if power flows the other "
        "way, as behind generation. Add a meter of P and Q there, or the current's angle."
    ] * bool(len(blind))
