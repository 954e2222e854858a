"""The registry of methods. A new diagonal method is a variance model and a line here."""

from dataclasses import dataclass, field

from pydsse.errors import InputError, listing, suggestion
from pydsse.estimation.detection import DETECTORS
from pydsse.estimation.variances import (
    VarianceModel,
    aged_variance,
    empirical_variance,
    meter_variance,
    proposed_variance,
)


@dataclass(frozen=True)
class Method:
    """A way to weight held readings.

    `variance` takes `HeldReadings` and returns a variance for each of its values. `step_two`
    is the model for naming bad readings, by default the same. `detector` is "cme", "wls" or
    "largest".
    """

    name: str
    variance: VarianceModel
    step_two: VarianceModel | None = None
    detector: str = "largest"
    _solver: str = field(default="wls", repr=False)

    def __post_init__(self) -> None:
        if self.detector not in DETECTORS:
            raise InputError(
                f"Unknown detector '{self.detector}'. Choose from {listing(DETECTORS)}."
            )


IDEAL = Method("ideal", meter_variance, detector="cme")  # the study gives it fresh readings
METHODS = {
    method.name: method
    for method in (
        IDEAL,
        Method("traditional", empirical_variance, meter_variance, "cme"),
        Method("proposed", proposed_variance, aged_variance, "cme"),
        Method("static", meter_variance, detector="cme"),
        Method("aged", aged_variance, detector="cme"),
        Method("linear", aged_variance, detector="cme", _solver="linear"),
        Method("correlated", meter_variance, _solver="correlated"),
        Method("tracking", meter_variance, _solver="tracking"),
        Method("wls", meter_variance),
    )
}


def find_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if method not in METHODS:
        raise InputError(
            f"Unknown method '{method}'.{suggestion(method, METHODS)} "
            f"Choose from {listing(METHODS)}."
        )
    return METHODS[method]
