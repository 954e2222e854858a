"""Estimates as the tables that users get, in the case's numbers and the default units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints
from pydsse.estimation.detection import Check
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, Step
from pydsse.estimation.results import CAUSES, Element, Estimate, Suspect
from pydsse.io.meters import meter_table, node_columns
from pydsse.io.times import Clock
from pydsse.metering.holding import Held
from pydsse.metering.meters import Kind, Meters
from pydsse.recorded.stream import Estimates

#: The `source` of a suspect that is an assumption of the case, not a measurement.
_CASE = "case"


def timed_suspects(chunk: Estimates) -> list[tuple[float, Suspect]]:
    return [(chunk.step.held.time[suspect.row], suspect) for suspect in chunk.diagnosis.suspects]


class Tables:
    def __init__(self, model: FeederModel, clock: Clock) -> None:
        self._model, self._network, self._clock = model, model.network, clock

    def no_estimates(self) -> Estimates:
        """A chunk without any time, whose tables have their columns and no rows."""
        system = self._model.system
        held, none = Held.empty(len(system.meters)), np.zeros(0)
        nodes, derived = np.zeros((0, self._network.size)), np.zeros((0, len(system.derived)))
        estimate = Estimate(none.astype(int), nodes + 0j, nodes, nodes, derived, derived)
        return Estimates(Step(held, held, estimate, Check(none, none)), Diagnosis(estimate, []))

    def _times(self, chunk: Estimates, repeats: int) -> Any:
        return self._clock.labels(chunk.step.held.time).repeat(repeats)

    def states(self, chunk: Estimates) -> pd.DataFrame:
        network, estimate = self._network, chunk.diagnosis.estimate
        columns = {
            "time": self._times(chunk, network.size),
            **node_columns(network, np.tile(np.arange(network.size), len(estimate))),
            "vm_pu": np.abs(estimate.voltage).ravel(),
            "va_deg": network.angle_deg(estimate.voltage).ravel().round(12) + 0.0,
            "vm_sigma_pu": estimate.vm_sigma.ravel(),
            "va_sigma_deg": np.degrees(estimate.va_sigma.ravel()).round(9),
        }
        return pd.DataFrame(columns)

    def flows(self, chunk: Estimates) -> pd.DataFrame:
        """At the from end of each closed branch."""
        network, estimate = self._network, chunk.diagnosis.estimate
        branches, base = (
            np.tile(np.flatnonzero(network.closed), len(estimate)),
            network.case.base_mva,
        )
        columns = {
            "time": self._times(chunk, len(network.closed_ends)),
            "branch": network.branch_rows[branches] + 1,
            **node_columns(network, network.from_node[branches]),
            "to_bus": network.bus_numbers[network.to_node[branches]],
            "p_mw": base * estimate.derived[:, ::2].ravel(),
            "q_mvar": base * estimate.derived[:, 1::2].ravel(),
            "p_sigma_mw": base * estimate.derived_sigma[:, ::2].ravel(),
            "q_sigma_mvar": base * estimate.derived_sigma[:, 1::2].ravel(),
        }
        return pd.DataFrame(columns)

    def checks(self, chunk: Estimates) -> pd.DataFrame:
        step, residuals = chunk.step, chunk.step.residuals_or_nan
        columns = {
            "time": self._times(chunk, 1),
            "converged": step.estimate.converged.astype(int),
            "j_wls": residuals.j_wls,
            "j_cme": residuals.j_cme,
            "statistic": step.check.statistic,
            "threshold": step.check.threshold,
            "alarm": step.check.alarm.astype(int),
            "cause": CAUSES[step.estimate.failure],
        }
        return pd.DataFrame(columns)

    def _places(self, suspects: Sequence[Suspect]) -> tuple[pd.DataFrame, Floats]:
        """Where each suspect is, and the factor from pu to its unit.

        A node or a branch has no meter: its `kind` says which it is, and its numbers stay in pu.
        """
        network, meters = self._network, self._model.system.meters
        everything = meters + Meters.at([Kind.VM], np.arange(network.size), _CASE)
        everything += Meters.at([Kind.VM], network.from_node, _CASE, np.arange(len(network.closed)))
        first = {Element.MEASUREMENT: 0, Element.NODE: len(meters)}
        first[Element.BRANCH] = len(meters) + network.size
        chosen = everything[np.array([first[s.element] + s.which for s in suspects], dtype=int)]
        table, of_case = meter_table(network, chosen), chosen.source == _CASE
        table.loc[of_case, "kind"] = np.where(chosen.branch[of_case] < 0, "bus", "branch")
        return table, chosen.unit_scale(network)

    def suspects(self, found: Sequence[tuple[float, Suspect]]) -> pd.DataFrame:
        """`found` pairs each suspect with its time in seconds."""
        numbers = np.array([(t, s.value, s.corrected, s.normalised) for t, s in found])
        time, value, corrected, normalised = numbers.reshape(-1, 4).T
        where, scale = self._places([suspect for _, suspect in found])
        columns = {
            "time": self._clock.labels(time),
            **{name: where[name] for name in ("kind", "bus", "to_bus")},
            "value": value * scale,
            "corrected_value": corrected * scale,
            "cme_n": normalised,
            "action": np.array([s.action.value for _, s in found], dtype=object),
            **{name: where[name] for name in ("branch", "meter", "source")},
        }
        return pd.DataFrame(columns)

    def meters(self, last: Estimates, n_reports: Ints, n_missed: Ints) -> pd.DataFrame:
        """Every measurement as it stood at the last time, with its analytics from step one."""
        meters = self._model.system.meters
        held, residuals = last.step.held[-1:], last.step.residuals_or_nan[-1:]
        scale, added = meters.unit_scale(self._network), (0, len(meters) - len(n_reports))
        columns = {
            "n_reports": np.pad(n_reports, added),
            "n_missed": np.pad(n_missed, added),
            "age_s": np.where(np.isnan(held.value[0]), np.nan, held.age[0]),
            "value": held.value[0] * scale,
            "sigma": held.sigma[0] * scale,
            "k_ii": residuals.leverage[0],
            "innovation_index": residuals.innovation_index[0],
            "cme": residuals.cme[0] * scale,
            "cme_n": residuals.normalised[0],
        }
        return pd.concat([meter_table(self._network, meters), pd.DataFrame(columns)], axis=1)
