"""The faults of a meter's readings."""

from collections.abc import Mapping

import numpy as np

from pydsse.arrays import Bools, Floats, Ints
from pydsse.faults.kind import Fault, FaultKind, FaultPrior, Row, Scene, Subject, Words
from pydsse.grid.network import Network
from pydsse.metering.meters import ANGLES, KIND_NAMES, POWERS, Kind, Meters

#: A meter that reads next to nothing is corrected as if it had this gain.
LEAST_GAIN = 0.05
#: A bias is given as a share of the reading unless it is this many times as large.
_OUT_OF_PROPORTION = 2.0


def _is_power(which: int, scene: Scene) -> bool:
    return scene.meters.kind[which] not in (Kind.VM, *ANGLES)


def _span(which: int, scene: Scene) -> float:
    """The size of what a meter measures. That of a voltage is the size of its changes."""
    reading = np.nan_to_num(scene.reading[which])
    return float(max(abs(reading) * _is_power(which, scene), 30 * scene.sigma[which]))


class AtMeter(FaultKind):
    """Its place is a meter's."""

    is_grouped = True

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        meter = meters[fault.which : fault.which + 1]
        return meter.node[0], meter.phases(network)[0], meter.branch[0]

    def label(self, fault: Fault, network: Network, meters: Meters) -> str:
        meter = meters[fault.which : fault.which + 1]
        return meter.name[0] or meter.labels(network)[0]

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return {"kind": KIND_NAMES[meters.kind[fault.which]], "meter": meters.name[fault.which]}


class MeterFault(AtMeter):
    """Its size is the meter's error, and `scale` a share of the reading, unless it says otherwise.

    The meter is left out while its event lasts.
    """

    subject, odds, scale, importance = Subject.METER, 0.1, 0.2, 2

    def prior(self, which: int, scene: Scene) -> FaultPrior:
        share = self.scale * (1 if _is_power(which, scene) else 2)
        return FaultPrior(self.odds, share * _span(which, scene))

    def reading_change(self, true_value: Floats) -> Floats:
        return true_value if self.is_factor else np.ones_like(true_value)

    def corrected(self, fault: Fault, value: Floats, variance: Floats) -> tuple[Floats, Floats]:
        if not self.is_factor:
            return value - fault.size, variance
        gain = np.copysign(max(abs(1 + fault.size), LEAST_GAIN), 1 + fault.size)
        return value / gain, variance / gain**2

    def handled(self, fault: Fault) -> Fault:
        return Fault(ERRATIC, fault.which)

    def left_out(self, fault: Fault, meters: Meters) -> Ints:
        return np.full(self.varies, fault.which)

    def expected_error(self, fault: Fault, estimate: Floats, kinds: Ints) -> Floats:
        return fault.size * self.reading_change(estimate)

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        meter, right = meters[fault.which : fault.which + 1], reading - fault.size
        is_share = self.cause == "bias" and abs(fault.size) < _OUT_OF_PROPORTION * abs(right)
        if self.is_factor or (is_share and not meter.are(*ANGLES)[0]):
            size, unit = 100 * fault.size / (1 if self.is_factor else right), "%"
        else:
            size, unit = fault.size * meter.unit_scale(network)[0], meter.units(network)[0]
        return super().columns(fault, network, meters, reading) | {"size": size, "unit": unit}

    def sentence(self, words: Words) -> str:
        if self.cause == "bias" and np.isnan(words.row["size"]):
            return f"{words.meter} disagrees with the other meters"
        if self.cause == "bias":
            return f"{words.meter} reads {words.amount('low', 'high')}"
        return f"{words.meter} is {self.cause}"


class Spike(MeterFault):
    """One wrong report."""

    cause, odds, scale, lasts, importance, incident_pct = "spike", 3.0, 0.05, False, 3, 50.0

    def prior(self, which: int, scene: Scene) -> FaultPrior:
        return super().prior(which, scene)._replace(wild_scale=2 * _span(which, scene))

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        return snapshots == 1

    def sentence(self, words: Words) -> str:
        return f"{words.meter} gave one report that was {words.amount('low', 'high')}"


class Gain(MeterFault):
    """The meter reads 1 + size times the truth."""

    cause, odds, scale, is_factor, is_calibrated, incident_pct = "bias", 1.0, 0.05, True, True, 3.0

    def prior(self, which: int, scene: Scene) -> FaultPrior:
        return FaultPrior(self.odds, self.scale / (1 if _is_power(which, scene) else 5))

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        return ~meters.are(*ANGLES) & (snapshots > 1)


class Offset(MeterFault):
    """A constant error. That of a voltage's magnitude could not be told from a gain."""

    cause, odds, scale, is_calibrated = "bias", 0.2, 0.05, True

    def screened_at(self, network: Network, meters: Meters, snapshots: int) -> Bools | bool:
        return ~meters.are(Kind.VM) & (snapshots > 1)


def _error(which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> float:
    error = sizes.get(OFFSET, sizes.get(SPIKE))
    return sizes[GAIN] * scene.reading[which] if error is None else error


class Erratic(MeterFault):
    """An error that keeps changing. Its size is the mean."""

    cause, varies = "bias", 1

    def instead(self, which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> Fault | None:
        is_possible = scene.snapshots > 1 and not scene.is_frozen[which]
        return Fault(self, which, _error(which, sizes, scene)) if is_possible else None


class Stuck(MeterFault):
    """The same while the value stays as it is. Its odds are those of a meter that is frozen."""

    cause, odds, varies, incident_pct = "stuck", 10.0, 1, 0.0

    def instead(self, which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> Fault | None:
        return Fault(self, which, _error(which, sizes, scene)) if scene.is_frozen[which] else None

    def sentence(self, words: Words) -> str:
        return f"{words.meter} is stuck, and repeats a value that the other meters contradict"

    def spoilt(self, fault: Fault, value: Floats, first: float, is_angle: bool) -> Floats:
        return np.full(len(value), first)


class Reversed(MeterFault):
    """A gain with the size −2."""

    cause, is_factor = "reversed", True
    incident_pct: float | None = -200.0

    def instead(self, which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> Fault | None:
        return Fault(self, which, -2.0) if scene.meters.kind[which] in POWERS else None

    def sentence(self, words: Words) -> str:
        return f"{words.meter} has the wrong sign"


class ReversedDevice(Reversed):
    """A device's P and Q together, throughout a recording."""

    is_undone, incident_pct = True, None

    def instead(self, which: int, sizes: Mapping[FaultKind, float], scene: Scene) -> Fault | None:
        return None


class WrongClock(MeterFault):
    """Its size is the seconds by which the device's time stamps are later than the truth."""

    cause, is_undone = "clock", True

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return super().columns(fault, network, meters, reading) | {"size": fault.size, "unit": "s"}

    def sentence(self, words: Words) -> str:
        if words.row["unit"] == "%":
            return (
                f"{words.meter} is not sampled at the same instants as the others, and so errs by "
                f"about {words.row['size']:.0f}% of each of its changes"
            )
        return f"{words.meter} has time stamps that are {words.amount('too early', 'too late')}"


class Jitter(WrongClock):
    """It is off by less than one report. Its size is the error as a share of a reading's change."""

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        own = {"size": 100 * fault.size, "unit": "%"}
        return super().columns(fault, network, meters, reading) | own


class _Sizeless(MeterFault):
    lasts = False

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return super().columns(fault, network, meters, reading) | {"size": np.nan, "unit": ""}


class Silent(_Sizeless):
    cause, incident_pct = "silent", 0.0

    def spoilt(self, fault: Fault, value: Floats, first: float, is_angle: bool) -> Floats:
        return np.full(len(value), np.nan)


class Gap(_Sizeless):
    """No meter has reported. It has no place, and its size is its length in seconds."""

    cause = "gap"

    def place(self, fault: Fault, network: Network, meters: Meters) -> tuple[int, str, int]:
        return -1, "", -1

    def columns(self, fault: Fault, network: Network, meters: Meters, reading: float) -> Row:
        return {"kind": "", "size": fault.size, "unit": "s"}

    def sentence(self, words: Words) -> str:
        return "No meter reported. Any estimates for that time are only forecasts"


class Unexplained(_Sizeless):
    """A misfit that no other kind fits. Its meter has the worst residual."""

    cause = "unexplained"

    def sentence(self, words: Words) -> str:
        meter = words.meter[0].lower() + words.meter[1:]
        return f"The readings disagree, most at {meter}, and no cause that pydsse knows fits"


SPIKE, GAIN, OFFSET, ERRATIC, STUCK = Spike(0), Gain(1), Offset(2), Erratic(3), Stuck(4)
REVERSED, SILENT, UNEXPLAINED = Reversed(5), Silent(6), Unexplained(15)
CLOCK, GAP, REVERSED_DEVICE = WrongClock(20), Gap(21), ReversedDevice(22)
JITTER = Jitter(24)
