"""Turns settings into the objects that estimate."""

from pydsse.arrays import Floats
from pydsse.estimation.identification import CORRECTED, FLAGGED, REMOVED, Rules
from pydsse.estimation.methods import Method
from pydsse.estimation.pipeline import Pipeline
from pydsse.estimation.scene import Extras, Scene
from pydsse.grid.network import Network
from pydsse.loads.model import FittedLoad, LoadModel
from pydsse.metering.meters import NO_METERS, Meters, sending_flows
from pydsse.settings.schema import EstimatorSettings

_ACTIONS = {"correct": CORRECTED, "remove": REMOVED, "flag": FLAGGED}


def make_load_model(network: Network, settings: EstimatorSettings) -> LoadModel:
    fitted = [FittedLoad(**load.model_dump()) for load in settings.loads]
    return LoadModel.of(network, settings.theta, settings.load_sd, settings.source_sd, fitted)


def make_scene(
    network: Network, meters: Meters, sigma: Floats, settings: EstimatorSettings, flows: bool
) -> Scene:
    extras = Extras(
        zero_injection=settings.zero_injection,
        pseudo=settings.pseudo,
        target_grl=settings.target_grl,
        bias_sd=settings.bias_sd,
        probes=sending_flows(network) if flows else NO_METERS,
    )
    return Scene(network, meters, sigma, make_load_model(network, settings), extras)


def make_pipeline(scene: Scene, method: Method, settings: EstimatorSettings) -> Pipeline:
    rules = Rules(settings.confidence, settings.most_suspects, _ACTIONS[settings.bad_data])
    return Pipeline(scene, method, rules, settings.detector, settings.step_two == "meter")
