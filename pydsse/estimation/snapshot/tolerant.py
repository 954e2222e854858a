"""Lets a method that takes each time as a snapshot allow for errors in the case's parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.estimation.lasting.effects import effects_of
from pydsse.estimation.lasting.errors import LastingErrors
from pydsse.estimation.lasting.joint import prior_draws
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, Options, StateEstimator, Step
from pydsse.estimation.results import Estimate
from pydsse.estimation.wls.weighted import WeightedSolver
from pydsse.metering.holding import Held


@dataclass(frozen=True, eq=False, kw_only=True)
class WidenedStep(Step):
    plain: Step  # as the method itself gave it
    added: Floats  # to the variances of dVm/Vm and dθ at each node, and of the derived quantities


def _widened(estimate: Estimate, added: Floats) -> Estimate:
    states = 2 * estimate.voltage.shape[1]
    return replace(
        estimate,
        vm_sigma=np.sqrt(
            estimate.vm_sigma**2 + added[:, :states:2] * np.abs(estimate.voltage) ** 2
        ),
        va_sigma=np.sqrt(estimate.va_sigma**2 + added[:, 1:states:2]),
        derived_sigma=np.sqrt(estimate.derived_sigma**2 + added[:, states:]),
    )


class Tolerant:
    """What the residuals could show of those errors widens each σ, so that it raises no alarm.
    What they do to the estimate widens its bars. Nothing is learnt from one time to the next.
    """

    def __init__(self, inner: StateEstimator, model: FeederModel, options: Options) -> None:
        self._inner, self._model, count = inner, model, len(model.meters)
        self._solver = WeightedSolver(model.drift, options.variance)
        self._errors = LastingErrors(
            model.system, count, model.drift.voltage, options.impedance_sd, options.uncertain
        )
        self._draws = prior_draws(
            self._errors, self._errors.prior_sd(np.ones(count), np.zeros(count))
        )

    def initial_state(self) -> Any:
        return self._inner.initial_state()

    def _effects(self, held: Held) -> tuple[Floats, Floats]:
        """For each time, what to add to the variances of the readings and of the estimate.

        Where a first estimate fails, they are taken at the case's own power flow.
        """
        model, fit = self._model, self._solver.solve(held)
        voltage = np.where(
            fit.estimate.is_plausible[:, None], fit.estimate.voltage, model.drift.voltage
        )
        nodes, variance = model.system.aligned(voltage, held.value), self._solver.variance(held)
        visible, added = [], []
        for row in (slice(t, t + 1) for t in range(len(held))):
            block = self._errors.at(nodes[row], held.value[row], variance[row])
            found = effects_of(self._errors, block, self._errors.changes(block, self._draws))
            visible.append(found.visible_variance())
            added.append(np.sum(np.hstack([found.states, found.derived]) ** 2, axis=0))
        return np.nan_to_num(visible), np.array(added)

    @np.errstate(all="ignore")
    def step(self, state: Any, measured: Held, wanted: Bools) -> tuple[Any, Step | None]:
        if not wanted.any():
            return state, None
        measured = measured[wanted]
        visible, added = self._effects(self._model.complete(measured))
        widened = replace(measured, sigma=np.sqrt(measured.sigma**2 + visible))
        state, plain = self._inner.step(state, widened, wanted[wanted])
        assert plain
        given = replace(plain.measured, sigma=measured.sigma)
        own = vars(replace(plain, measured=given, estimate=_widened(plain.estimate, added)))
        return state, WidenedStep(**own, plain=plain, added=added)

    def diagnose(self, step: Step) -> Diagnosis:
        assert isinstance(step, WidenedStep)
        found = self._inner.diagnose(step.plain)
        return replace(found, estimate=_widened(found.estimate, step.added))
