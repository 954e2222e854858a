"""One method's two steps. Simulated and recorded readings both go through here."""

from dataclasses import dataclass, replace

import numpy as np

from pydsse.arrays import Bools, Ints, State
from pydsse.estimation.correlated import Correlated
from pydsse.estimation.detection import DETECTORS, Check, largest_limit
from pydsse.estimation.diagonal import Diagonal
from pydsse.estimation.fit import Fit
from pydsse.estimation.identification import (
    CORRECTED,
    FLAGGED,
    REMOVED,
    Rules,
    Suspect,
    identify,
    rejected_reports,
    wrecking_readings,
)
from pydsse.estimation.linear import Linear
from pydsse.estimation.methods import Method
from pydsse.estimation.scene import Scene
from pydsse.estimation.tracking import Tracker
from pydsse.estimation.variances import meter_variance
from pydsse.metering.holding import Held


@dataclass(frozen=True, eq=False)
class Outcome:
    """Step one, at the times that were asked for."""

    real: Held
    held: Held  # with the made-up readings
    fit: Fit
    check: Check


class Pipeline:
    """`literal` makes step two use bare meter precision, as the paper words it."""

    def __init__(
        self,
        scene: Scene,
        method: Method,
        rules: Rules,
        detector: str | None = None,
        literal: bool = False,
    ) -> None:
        self.scene, self.method, self.rules = scene, method, rules
        self.detector = detector or method.detector
        self.is_filter = method._solver == "tracking"
        self._looks_back = method._solver == "linear" or len(scene.synthetic) > 0
        drift, solver = scene.drift, Linear if method._solver == "linear" else Diagonal
        second = meter_variance if literal else method.step_two or method.variance
        self._first, self._second = (solver(drift, m).estimate for m in (method.variance, second))
        if method._solver == "correlated":
            self._first = Correlated(drift).estimate
            self._second = self._second if literal else self._first
        if self.is_filter:
            real = len(scene.system.meters) - len(scene.pseudo) - len(scene.synthetic)
            self._gate = float(largest_limit(real, rules.confidence))
            gate = np.inf if rules.action == FLAGGED else self._gate
            self._tracker = Tracker(drift, gate, scene.extras.bias_sd)

    @np.errstate(all="ignore")  # absurd readings overflow; the estimate then counts as failed
    def run(self, real: Held, wanted: Bools, state: State) -> Outcome | None:
        """Step one at the `wanted` times, or None if there are none.

        `state` carries the method's memory from one call to the next.
        """
        if self.is_filter:
            held = self.scene.complete(real)
            fit = self._tracker.estimate(held, wanted, state)
            return self._outcome(real[wanted], held[wanted], fit) if wanted.any() else None
        if not wanted.any():
            return None
        real = real if wanted.all() else real[wanted]
        if self._looks_back:
            real = real.following(Held(**state) if state else real[:1])
            state.update(real[-1:].as_state())
        return self.assess(real)

    @np.errstate(all="ignore")
    def assess(self, real: Held) -> Outcome:
        """Step one for independent snapshots. A filter has none."""
        held = self.scene.complete(real)
        return self._outcome(real, held, self._first(held))

    def _outcome(self, real: Held, held: Held, fit: Fit) -> Outcome:
        return Outcome(real, held, fit, DETECTORS[self.detector](fit, self.rules.confidence))

    @np.errstate(all="ignore")
    def diagnose(self, outcome: Outcome) -> tuple[Fit, list[Suspect]]:
        """Step two wherever step one raised an alarm: the final estimates, and the suspects."""
        fit, held = outcome.fit, outcome.held
        if self.is_filter:
            action = FLAGGED if self.rules.action == FLAGGED else REMOVED
            return fit, rejected_reports(held, fit, self._gate, action)
        final, suspects = self._step_two(fit, held, np.flatnonzero(outcome.check.alarm))
        if len(failed := np.flatnonzero(~fit.converged)):
            suspects += _at(failed, wrecking_readings(self.scene.system, held[failed]))
        return final, sorted(suspects, key=lambda suspect: suspect.time)

    def _step_two(self, fit: Fit, held: Held, alarms: Ints) -> tuple[Fit, list[Suspect]]:
        if not len(alarms):
            return fit, []
        redundancy = self.scene.observability.redundancy
        critical = np.append(redundancy.critical, np.zeros(len(self.scene.synthetic), dtype=bool))
        mended, suspects = identify(
            self._second, held[alarms], replace(redundancy, critical=critical), self.rules
        )
        changed = np.unique([s.time for s in suspects if s.action in (CORRECTED, REMOVED)])
        if len(changed):
            fit = fit.copy()
            fit.put(alarms[changed], mended[changed])
        return fit, _at(alarms, suspects)


def _at(times: Ints, suspects: list[Suspect]) -> list[Suspect]:
    """Suspects that were found among `times`, with their rows in the whole."""
    return [suspect._replace(time=int(times[suspect.time])) for suspect in suspects]
