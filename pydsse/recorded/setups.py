"""An estimator for each network that the events and the stated positions lead to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pydsse.arrays import Floats, Ints
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Adaptable, StateEstimator
from pydsse.faults.branches import TAP
from pydsse.faults.intervals import calibrated_parameters, relative
from pydsse.faults.kind import Fault, Faults
from pydsse.faults.mending import Mended, left_out, of_network
from pydsse.faults.phases import LOAD_PHASE
from pydsse.faults.registry import as_rows, from_rows
from pydsse.grid.network import Network
from pydsse.metering.forecasts import Expectation
from pydsse.metering.holding import Held
from pydsse.metering.meters import (
    POSITIONS,
    Meters,
    Position,
    line_voltages,
    of_neutrals,
    sending_flows,
)
from pydsse.metering.phasors import CurrentPhasors
from pydsse.methods import Method, make_estimator
from pydsse.settings.build import make_model, make_options
from pydsse.settings.schema import EstimatorSettings
from pydsse.tracking.choice import choice_of

#: A parameter that an event has mended may still be off by this share of that change, as a standard
#: deviation. `tracking` then narrows that to what the readings say.
_STILL_OFF = 0.5


@dataclass(frozen=True, eq=False)
class Setup:
    """`key` holds the faults of the case that it allows for, as a saved state can."""

    key: Floats
    mended: Mended
    model: FeederModel
    estimator: StateEstimator


class Setups:
    """`sigma` is typical of each meter. The estimates include the `watched`, or else
    the flows and then the voltages between lines.
    """

    def __init__(
        self,
        network: Network,
        meters: Meters,
        sigma: Floats,
        method: Method,
        settings: EstimatorSettings,
        watched: Meters | None = None,
        injecting: tuple[int, ...] = (),
    ) -> None:
        self._network, self._meters, self._sigma = network, meters[~meters.are(*POSITIONS)], sigma
        self._read_taps = meters.branch[meters.are(Position.TAP)]
        self._phasors = CurrentPhasors.of(self._meters)
        self._method, self._settings, self._watched = method, settings, watched
        self._injecting = injecting
        self.options = make_options(method, settings)
        self._mended = lru_cache(maxsize=2)(self._built)
        self.of_case = self._built(())
        if choice := choice_of(self.of_case.estimator):  # so that all states are of one type
            self.options = replace(self.options, filter=choice.filter)

    def _built(self, faults: Faults) -> Setup:
        mended = Mended(self._network, self._meters, faults)
        network, settings = mended.network, self._settings
        moved = [fault.which for fault in faults if fault.kind == LOAD_PHASE]
        changed = np.append(np.flatnonzero(mended.node_of[:-1] < 0), moved).astype(int)
        outdated = set(self._network.bus_label[changed].astype(str))
        loads = [load for load in settings.loads if str(load.bus) not in outdated]
        settings = settings.model_copy(update={"loads": loads})
        derived = sending_flows(network) + line_voltages(network) + of_neutrals(network)
        derived = derived if self._watched is None else mended.placed(self._watched)[1]
        own = network, mended.meters, self._sigma[mended.used]
        model = make_model(*own, settings, derived, self._injecting)
        if not faults:
            model.require_observable()
        fitted = (f for f in faults if f.kind.is_parameter and not self._is_read_tap(f))
        of_events = [(fault, relative(fault, _STILL_OFF * fault.size)) for fault in fitted]
        uncertain = mended.uncertain(calibrated_parameters(self._network) + of_events)
        estimator = make_estimator(self._method, model, replace(self.options, uncertain=uncertain))
        return Setup(as_rows(faults), mended, model, estimator)

    def _is_read_tap(self, fault: Fault) -> bool:
        return fault.kind == TAP and fault.which in self._read_taps

    def of(self, faults: Faults) -> Setup:
        of_case = of_network(self._meters, faults)
        return self._mended(of_case) if of_case else self.of_case

    def state_for(self, setup: Setup, state: Any, key: Floats) -> Any:
        """An estimator's state for a setup, from the state that it has in the setup of `key`.

        A tap that has a reading is known as it moves, so all that was learnt still holds. Any other
        change is found some time after it happened, and has misled the estimator meanwhile.
        """
        if np.array_equal(setup.key, key):
            return state
        is_same = np.array_equal(self._without_read_taps(key), self._without_read_taps(setup.key))
        if not (is_same and isinstance(setup.estimator, Adaptable)):
            return setup.estimator.initial_state()
        return setup.estimator.carried_over(state, self.of(from_rows(key)).estimator)

    def _without_read_taps(self, key: Floats) -> Floats:
        return key[(key[:, 0] != TAP) | ~np.isin(key[:, 1], self._read_taps)]

    def expected(
        self, faults: Faults, given: Callable[[Ints], Expectation | None]
    ) -> Expectation | None:
        """For the setup of these faults, from that for the case without the meters left out."""
        if not (own := given(left_out(self._meters, faults))):
            return None
        mended = self.of(faults).mended
        return Expectation(
            own.since, lambda: own.forecast().mapped(mended.loads), own.is_included[mended.used]
        )

    def in_use(self, held: Held, faults: Faults) -> Held:
        """The readings of the meters that the setup for these faults has, less the bad ones."""
        used, out = self.of(faults).mended.used, left_out(self._meters, faults)
        held = replace(held, value=self._phasors.without_idle_angles(held.value, held.sigma))
        if len(out):
            held = replace(held, value=held.value.copy())
            held.value[:, out] = np.nan
        if len(used) == held.value.shape[1]:
            return held
        return Held(held.time, held.value[:, used], held.sigma[:, used], held.age[:, used])
