"""Turns settings into the objects that estimate."""

from pydsse.arrays import Floats
from pydsse.estimation.model import Additions, FeederModel
from pydsse.estimation.protocol import Options
from pydsse.estimation.results import Action
from pydsse.estimation.wls.variances import meter_variance
from pydsse.events.monitor.inspection import Policy
from pydsse.grid.network import Network
from pydsse.loads.model import FittedLoad, LoadModel
from pydsse.metering.meters import NO_METERS, Meters
from pydsse.methods import Method
from pydsse.settings.schema import EstimatorSettings

_ACTIONS = {"correct": Action.CORRECTED, "remove": Action.REMOVED, "flag": Action.FLAGGED}


def make_load_model(network: Network, settings: EstimatorSettings) -> LoadModel:
    fitted = [FittedLoad(**load.model_dump()) for load in settings.loads]
    return LoadModel.of(network, settings.theta, settings.load_sd, settings.source_sd, fitted)


def make_additions(
    settings: EstimatorSettings, derived: Meters = NO_METERS, injecting: tuple[int, ...] = ()
) -> Additions:
    return Additions(
        zero_injection=settings.zero_injection,
        pseudo=settings.pseudo,
        target_grl=settings.target_grl,
        bias_sd=settings.bias_sd,
        derived=derived,
        injecting=injecting,
    )


def make_policy(settings: EstimatorSettings) -> Policy:
    acts = settings.bad_data != "flag"
    limits = settings.false_events_per_hour, settings.most_suspects
    return Policy(settings.events, *limits, acts, settings.usual_impedance_sd)


def make_model(
    network: Network,
    meters: Meters,
    sigma: Floats,
    settings: EstimatorSettings,
    derived: Meters = NO_METERS,
    injecting: tuple[int, ...] = (),
) -> FeederModel:
    """The estimates include the `derived` quantities, such as flows, and their σ."""
    additions = make_additions(settings, derived, injecting)
    return FeederModel(network, meters, sigma, make_load_model(network, settings), additions)


def make_options(method: Method, settings: EstimatorSettings) -> Options:
    """The argument of the method's factory. The user's settings win over the method's own."""
    usual = settings.usual_impedance_sd
    return Options(
        variance=method.variance,
        step_two_variance=meter_variance if settings.step_two == "meter" else method.step_two,
        detector=settings.detector or method.detector,
        confidence=settings.confidence,
        most_suspects=settings.most_suspects,
        action=_ACTIONS[settings.bad_data],
        filter=settings.filter,
        impedance_sd=usual if method.capabilities.learns_errors else settings.impedance_sd or 0.0,
    )
