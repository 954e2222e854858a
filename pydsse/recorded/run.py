"""Estimates from a recording, a chunk of times at a time."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Floats, State
from pydsse.errors import InputError
from pydsse.estimation.fit import Fit
from pydsse.estimation.identification import Suspect
from pydsse.estimation.methods import IDEAL, Method, find_method
from pydsse.estimation.pipeline import Outcome
from pydsse.grid.network import Network
from pydsse.io.meters import meter_table
from pydsse.io.readings import Recording, distinct_times
from pydsse.metering.holding import SAME_TIME_S, Holder
from pydsse.settings.build import make_pipeline, make_scene
from pydsse.settings.schema import EstimatorSettings

_CHUNK_TIMES, _LEAST_CHUNK_TIMES = 1_200, 16
_CHUNK_READINGS = 1_000_000
_MOST_ESTIMATES = 100_000_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """A chunk's results: step one, and what step two made of it."""

    outcome: Outcome
    final: Fit
    suspects: list[Suspect]


class RecordedRun:
    def __init__(
        self,
        network: Network,
        recording: Recording,
        method: str | Method | None,
        settings: EstimatorSettings,
    ) -> None:
        self.network, self.recording = network, recording
        is_snapshot = np.ptp(recording.reports.sampled) < SAME_TIME_S
        self.method = find_method(method or ("wls" if is_snapshot else "correlated"))
        if self.method is IDEAL and not is_snapshot:
            raise InputError("The method ideal needs fresh readings, so only a study has it.")
        self.scene = make_scene(network, recording.meters, recording.typical.sigma, settings, True)
        self.scene.require_observable()
        self.pipeline = make_pipeline(self.scene, self.method, settings)
        self.times = self._estimate_times(settings.every_s)

    def _first_observable(self) -> float:
        arrived = self.recording.typical.arrived
        moments, always = np.unique(arrived), np.ones(len(self.scene.pseudo), dtype=bool)

        def observable(moment: float) -> bool:
            return not self.scene.observability.unseen(np.append(arrived <= moment, always)).any()

        return moments[bisect_left(moments[:-1], True, key=observable)]

    def _estimate_times(self, every_s: float | None) -> Floats:
        times = self.recording.times
        times = times[times > self._first_observable() - SAME_TIME_S]
        if not every_s:
            return times
        count = int((times[-1] - times[0] + SAME_TIME_S) / every_s) + 1
        if count > _MOST_ESTIMATES or every_s < 10 * SAME_TIME_S:
            raise InputError(f"--every {every_s:g} asks for {count:,} estimates. Make it longer.")
        return times[0] + every_s * np.arange(count)

    def _steps(self) -> tuple[Floats, Bools]:
        """The times to pass through, and which of them to report. A filter must see them all."""
        if not self.pipeline.is_filter:
            return self.times, np.ones(len(self.times), dtype=bool)
        steps = distinct_times(np.concatenate([self.recording.times, self.times]))
        wanted = np.zeros(len(steps), dtype=bool)
        wanted[np.searchsorted(steps, self.times)] = True
        return steps, wanted

    def chunks(self) -> Iterator[Estimates]:
        reports, (steps, wanted) = self.recording.reports, self._steps()
        holder, taken = Holder(len(self.recording.meters)), 0
        memory: State = {}
        size = max(
            _LEAST_CHUNK_TIMES, min(_CHUNK_TIMES, _CHUNK_READINGS // len(self.scene.system.meters))
        )
        for first in range(0, len(steps), size):
            times = steps[first : first + size]
            end = int(np.searchsorted(reports.arrived, times[-1] + SAME_TIME_S))
            held, taken = holder.hold(reports[taken:end], times), end
            if outcome := self.pipeline.run(held, wanted[first : first + size], memory):
                yield Estimates(outcome, *self.pipeline.diagnose(outcome))

    def _time_column(self, chunk: Estimates, repeats: int) -> object:
        return self.recording.clock.labels(chunk.outcome.held.time).repeat(repeats)

    def states(self, chunk: Estimates) -> pd.DataFrame:
        network, fit = self.network, chunk.final
        columns = {
            "time": self._time_column(chunk, network.size),
            "bus": np.tile(network.bus_numbers, len(fit.voltage)),
            "vm_pu": np.abs(fit.voltage).ravel(),
            "va_deg": network.angle_deg(fit.voltage).ravel().round(12) + 0.0,
            "vm_sigma_pu": fit.vm_sigma.ravel(),
            "va_sigma_deg": np.degrees(fit.va_sigma.ravel()).round(9),
        }
        return pd.DataFrame(columns)

    def flows(self, chunk: Estimates) -> pd.DataFrame:
        """At the from end of each closed branch."""
        network, fit, base = self.network, chunk.final, self.network.case.base_mva
        count, numbers = len(fit.voltage), network.bus_numbers
        columns = {
            "time": self._time_column(chunk, len(network.from_bus)),
            "branch": np.tile(network.branch_rows + 1, count),
            "bus": np.tile(numbers[network.from_bus], count),
            "to_bus": np.tile(numbers[network.to_bus], count),
            "p_mw": base * fit.probe[:, ::2].ravel(),
            "q_mvar": base * fit.probe[:, 1::2].ravel(),
            "p_sigma_mw": base * fit.probe_sigma[:, ::2].ravel(),
            "q_sigma_mvar": base * fit.probe_sigma[:, 1::2].ravel(),
        }
        return pd.DataFrame(columns)

    def checks(self, chunk: Estimates) -> pd.DataFrame:
        fit, check = chunk.outcome.fit, chunk.outcome.check
        columns = {
            "time": self._time_column(chunk, 1),
            "converged": fit.converged.astype(int),
            "j_wls": fit.j_wls,
            "j_cme": fit.j_cme,
            "statistic": check.statistic,
            "threshold": check.threshold,
            "alarm": check.alarm.astype(int),
        }
        return pd.DataFrame(columns)

    def suspects(self, found: list[tuple[float, Suspect]]) -> pd.DataFrame:
        """`found` pairs each suspect with its time in seconds."""
        meters = self.scene.system.meters[np.array([s.meter for _, s in found], dtype=int)]
        numbers = np.array([(t, s.value, s.corrected, s.normalised) for t, s in found])
        time, value, corrected, normalised = numbers.reshape(-1, 4).T
        scale = meters.unit_scale(self.network)
        where = meter_table(self.network, meters)
        columns = {
            "time": self.recording.clock.labels(time),
            **{name: where[name] for name in ("kind", "bus", "to_bus")},
            "value": value * scale,
            "corrected_value": corrected * scale,
            "cme_n": normalised,
            "action": np.array([s.action for _, s in found], dtype=object),
            **{name: where[name] for name in ("branch", "meter", "source")},
        }
        return pd.DataFrame(columns)

    def meters(self, last: Estimates) -> pd.DataFrame:
        """Every reading as it stood at the last time, with its analytics from step one."""
        meters, recording = self.scene.system.meters, self.recording
        held, fit = last.outcome.held[-1:], last.outcome.fit[-1:]
        scale, made_up = meters.unit_scale(self.network), (0, len(meters) - len(recording.meters))
        columns = {
            "n_reports": np.pad(np.bincount(recording.reports.meter), made_up),
            "n_missed": np.pad(recording.missed, made_up),
            "age_s": np.where(np.isnan(held.value[0]), np.nan, held.age[0]),
            "value": held.value[0] * scale,
            "sigma": held.sigma[0] * scale,
            "k_ii": fit.leverage[0],
            "innovation_index": fit.innovation_index[0],
            "cme": fit.cme[0] * scale,
            "cme_n": fit.normalised[0],
        }
        return pd.concat([meter_table(self.network, meters), pd.DataFrame(columns)], axis=1)
