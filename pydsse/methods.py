"""The registry of methods. A new kind of estimator is a file of its own and a line here."""

from dataclasses import KW_ONLY, dataclass, field

from pydsse.errors import InputError, listing, suggestion
from pydsse.estimation.bad_data.detection import DETECTORS
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Capabilities, Factory, Options, StateEstimator
from pydsse.estimation.snapshot.correlated import correlated_estimator
from pydsse.estimation.snapshot.lav import Lav
from pydsse.estimation.snapshot.linear import linear_estimator
from pydsse.estimation.snapshot.tolerant import Tolerant
from pydsse.estimation.snapshot.two_step import diagonal_estimator
from pydsse.estimation.wls.variances import (
    VarianceModel,
    aged_variance,
    empirical_variance,
    meter_variance,
    proposed_variance,
)
from pydsse.tracking.tracker import Tracker


@dataclass(frozen=True)
class Method:
    """A method of your own: weighted least squares with the variances that you choose.

    Args:
        name: The method's name in tables and plots.
        variance: A function that takes `HeldReadings` and returns the variance of each value, in
            pu² or rad², in the shape `(times, readings)`.
        step_two: Another such function, for naming bad readings. By default it is `variance`.
        detector: The test for bad data: "largest", "wls" or "cme".
        factory: Builds the estimator. It belongs to the package's own methods and may change.
        capabilities: Describes that estimator. It may change likewise.

    Example:
        >>> cautious = pydsse.Method("cautious", lambda held: 4 * held.sigma**2)
        >>> result = pydsse.estimate("case33bw", "examples/snapshot.csv", method=cautious)
    """

    name: str
    variance: VarianceModel
    step_two: VarianceModel | None = None
    detector: str = "largest"
    _: KW_ONLY
    factory: Factory = field(default=diagonal_estimator, repr=False)
    capabilities: Capabilities = field(default=Capabilities(), repr=False)

    def __post_init__(self) -> None:
        if not callable(self.variance):
            raise InputError(f"The variance of '{self.name}' must be a function of HeldReadings.")
        if self.detector not in DETECTORS:
            raise InputError(
                f"Unknown detector '{self.detector}'. Choose from {listing(DETECTORS)}."
            )


METHODS = {
    method.name: method
    for method in (
        Method("ideal", meter_variance, None, "cme", capabilities=Capabilities(needs_fresh=True)),
        Method("traditional", empirical_variance, meter_variance, "cme"),
        Method("proposed", proposed_variance, aged_variance, "cme"),
        Method("static", meter_variance, None, "cme"),
        Method("aged", aged_variance, None, "cme"),
        Method(
            "linear",
            aged_variance,
            detector="cme",
            factory=linear_estimator,
            capabilities=Capabilities(linearised=True),
        ),
        Method(
            "correlated",
            meter_variance,
            factory=correlated_estimator,
            capabilities=Capabilities(calibrated=True),
        ),
        Method(
            "tracking",
            meter_variance,
            factory=Tracker,
            capabilities=Capabilities(
                recursive=True, calibrated=True, learns_errors=True, uses_shapes=True
            ),
        ),
        Method("wls", meter_variance, capabilities=Capabilities(calibrated=True)),
        Method("lav", aged_variance, factory=Lav),
    )
}

SNAPSHOT_DEFAULT, SERIES_DEFAULT = "wls", "tracking"
#: A study runs the first by default, and the second too if the network is small.
PAPERS_METHODS, DENSE_METHODS = ["ideal", "traditional", "proposed"], ["correlated", "tracking"]


def find_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise InputError(f"A method is a name or a Method, not a {type(method).__name__}.")
    if method not in METHODS:
        raise InputError(
            f"Unknown method '{method}'.{suggestion(method, METHODS)} "
            f"Choose from {listing(METHODS)}."
        )
    return METHODS[method]


def make_estimator(method: Method, model: FeederModel, options: Options) -> StateEstimator:
    estimator, can = method.factory(model, options), method.capabilities
    if not options.impedance_sd or can.learns_errors:
        return estimator
    if can.recursive:
        raise InputError(f"The method {method.name} cannot allow for impedance_sd. Leave it out.")
    return Tolerant(estimator, model, options)
