"""Estimates as the tables that users get, in the case's numbers and the default units."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Floats, Ints
from pydsse.estimation.model import FeederModel
from pydsse.estimation.protocol import Diagnosis, MeterErrors, Step
from pydsse.estimation.results import CAUSES, Check, Element, Estimate, Suspect
from pydsse.events.monitor.log import Event
from pydsse.io.meters.columns import meter_columns, meter_table, node_columns, with_bus_names
from pydsse.io.tables.clock import Clock
from pydsse.metering.holding import Held, Reports
from pydsse.metering.meters import Kind, Meters
from pydsse.recorded import quantities
from pydsse.recorded.event_table import event_table
from pydsse.recorded.quantities import WithSigma
from pydsse.recorded.receiver import Estimates
from pydsse.recorded.setups import Setup
from pydsse.recorded.violations import violation_table

#: The `source` of a suspect that is an assumption of the case, not a measurement.
_CASE = "case"


def _beside_neutrals(
    states: dict[str, Any], to_ground: WithSigma, of_neutral: WithSigma
) -> dict[str, Floats]:
    """The columns that change or are new, given those whose voltages are to the neutrals.

    An angle to ground is less sure than one to the neutral, by as much as that neutral is.
    """
    has_neutral, columns = ~np.isnan(of_neutral.value.ravel()), {}
    for ending, own, neutral in zip(("pu", "sigma_pu"), to_ground, of_neutral, strict=True):
        to_neutral = states[f"vm_{ending}"]
        columns[f"vm_{ending}"] = np.where(has_neutral, own.ravel(), to_neutral)
        columns[f"vln_{ending}"] = np.where(has_neutral, to_neutral, np.nan)
        columns[f"vn_{ending}"] = neutral.ravel()
    turn = np.degrees(np.nan_to_num(columns["vn_sigma_pu"]))
    order = "vm_pu", "vm_sigma_pu", "vln_pu", "vln_sigma_pu", "vn_pu", "vn_sigma_pu"
    return {name: columns[name] for name in order} | {"va_sigma_deg": states["va_sigma_deg"] + turn}


class Tables:
    """`meters` are all that were given, and `setup` is that of the case as it was given."""

    def __init__(self, setup: Setup, meters: Meters, clock: Clock) -> None:
        self._setup, self._meters, self.clock = setup, meters, clock
        self._network = setup.mended.original

    def no_estimates(self) -> Estimates:
        """A chunk without any time, whose tables have their columns and no rows."""
        system = self._setup.model.system
        held, none = Held.empty(len(system.meters)), np.zeros(0)
        nodes, derived = np.zeros((0, self._network.size)), np.zeros((0, len(system.derived)))
        estimate = Estimate(none.astype(int), nodes + 0j, nodes, nodes, derived, derived)
        step = Step(held, held, estimate, Check(none, none))
        return Estimates(step, Diagnosis(estimate, []), self._setup)

    def _times(self, chunk: Estimates, repeats: int) -> Any:
        return self.clock.labels(chunk.step.held.time).repeat(repeats)

    def states(self, chunk: Estimates) -> pd.DataFrame:
        """A bus without supply has the voltage 0."""
        network, estimate, mended = self._network, chunk.diagnosis.estimate, chunk.setup.mended
        angle = mended.network.angle_deg(mended.network.to_ground(estimate.voltage)).round(12) + 0.0

        def column(values: Floats) -> Floats:
            return mended.at_nodes(values)[:, : network.shown].flatten()

        columns = {
            "time": self._times(chunk, network.shown),
            **node_columns(network, np.tile(np.arange(network.shown), len(estimate))),
            "vm_pu": column(np.abs(estimate.voltage)),
            "va_deg": column(angle),
            "vm_sigma_pu": column(estimate.vm_sigma),
            "va_sigma_deg": np.degrees(column(estimate.va_sigma)).round(9),
            "energised": np.tile(mended.node_of[: network.shown] >= 0, len(estimate)).astype(int),
        }
        if network.has_phases:
            columns["unbalance_pct"] = (
                100 * network.unbalance(mended.at_nodes(estimate.voltage)).ravel()
            )
            between = quantities.line_voltages(chunk)
            columns |= {"vll_pu": between.value.ravel(), "vll_sigma_pu": between.sigma.ravel()}
        if len(network.neutrals.phases):
            columns |= _beside_neutrals(columns, *quantities.voltages_to_ground(chunk))
        return with_bus_names(pd.DataFrame(columns, copy=False), network)

    def flows(self, chunk: Estimates) -> pd.DataFrame:
        """At the from end of each branch that is closed, in the case or at that time."""
        network, estimate, mended = self._network, chunk.diagnosis.estimate, chunk.setup.mended
        shown = np.flatnonzero((network.closed | mended.closed) & network.has_end[0])
        branches, base = np.tile(shown, len(estimate)), network.case.base_mva
        (active, reactive), apparent = quantities.flows(chunk), quantities.apparent_powers(chunk)

        def column(values: Floats) -> Floats:
            return base * values[:, shown].ravel()

        columns = {
            "time": self._times(chunk, len(shown)),
            "branch": network.branch_label[branches],
            **node_columns(network, network.from_node[branches]),
            "to_bus": network.bus_label[network.to_node[branches]],
            "p_mw": column(active.value),
            "q_mvar": column(reactive.value),
            "p_sigma_mw": column(active.sigma),
            "q_sigma_mvar": column(reactive.sigma),
            "loading_pct": 100 * column(apparent.value / network.rating_mva),
            "loading_sigma_pct": 100 * column(apparent.sigma / network.rating_mva),
        }
        if network.is_neutral.any():
            value, sigma = (each[:, shown].ravel() for each in quantities.neutral_currents(chunk))
            columns |= {"in_ka": value, "in_sigma_ka": sigma}
        return with_bus_names(pd.DataFrame(columns, copy=False), network)

    def violations(self, chunk: Estimates) -> pd.DataFrame:
        return with_bus_names(violation_table(chunk, self.clock), self._network)

    def events(self, events: Iterable[Event]) -> pd.DataFrame:
        return event_table(events, self._network, self._meters, self.clock)

    def checks(self, chunk: Estimates) -> pd.DataFrame:
        step, residuals = chunk.step, chunk.step.residuals_or_nan
        columns = {
            "time": self._times(chunk, 1),
            "converged": step.estimate.converged.astype(int),
            "j_wls": residuals.j_wls,
            "j_cme": residuals.j_cme,
            "statistic": step.check.statistic,
            "threshold": step.check.threshold,
            "alarm": (step.check.alarm | ~step.estimate.converged).astype(int),
            "cause": CAUSES[step.estimate.failure],
        }
        return pd.DataFrame(columns, copy=False)

    def _places(
        self, model: FeederModel, suspects: Sequence[Suspect]
    ) -> tuple[dict[str, Any], Floats]:
        """Where each suspect is, and the factor from pu to its unit.

        A node or a branch has no meter: its `kind` says which it is, and its numbers stay in pu.
        """
        network, meters = model.network, model.system.meters
        everything = meters + Meters.at([Kind.VM], np.arange(network.size), _CASE)
        everything += Meters.at([Kind.VM], network.from_node, _CASE, np.arange(len(network.closed)))
        first = {Element.MEASUREMENT: 0, Element.NODE: len(meters)}
        first[Element.BRANCH] = len(meters) + network.size
        chosen = everything[np.array([first[s.element] + s.which for s in suspects], dtype=int)]
        columns, of_case = meter_columns(network, chosen), chosen.source == _CASE
        columns["kind"][of_case] = np.where(chosen.branch[of_case] < 0, "bus", "branch")
        return columns, chosen.unit_scale(network)

    def suspects(self, chunk: Estimates) -> pd.DataFrame:
        found, times = chunk.diagnosis.suspects, chunk.step.held.time
        numbers = np.array([(times[s.row], s.value, s.corrected, s.normalised) for s in found])
        time, value, corrected, normalised = numbers.reshape(-1, 4).T
        where, scale = self._places(chunk.setup.model, found)
        columns: dict[str, Any] = {
            "time": self.clock.labels(time),
            **{name: where[name] for name in ("kind", "bus", "phase", "to_bus") if name in where},
            "value": value * scale,
            "corrected_value": corrected * scale,
            "cme_n": normalised,
            "action": np.array([s.action.value for s in found], dtype=object),
            **{name: where[name] for name in ("branch", "meter", "source")},
        }
        return with_bus_names(pd.DataFrame(columns), self._network)

    def meters(self, last: Estimates, kept: Reports, counts: dict[str, Ints]) -> pd.DataFrame:
        """Every measurement as it stood at the last time, with its analytics from step one.

        `kept` has each meter's newest report, for those that the estimate did not use.
        """
        mended, own, count = last.setup.mended, last.setup.model.system.meters, len(self._meters)
        held, residuals = last.step.held[-1:], last.step.residuals_or_nan[-1:]
        added = own[len(mended.used) :]
        rows = np.append(mended.used, count + np.arange(len(added)))
        scale = np.append(self._meters.unit_scale(self._network), added.unit_scale(mended.network))

        def column(values: Floats, otherwise: Floats | float = np.nan) -> Floats:
            whole = np.full(len(scale), np.nan)
            whole[:count] = otherwise
            whole[rows] = np.where(np.isnan(held.value[0]), whole[rows], values[0])
            return whole

        age = np.where(kept.sampled <= held.time[0], held.time[0] - kept.sampled, np.nan)
        columns = {
            **{name: np.pad(each, (0, len(added))) for name, each in counts.items()},
            "age_s": column(held.age, age[:count]),
            "value": column(held.value, np.where(np.isnan(age), np.nan, kept.value)[:count])
            * scale,
            "sigma": column(held.sigma, kept.sigma[:count]) * scale,
            "k_ii": column(residuals.leverage),
            "innovation_index": column(residuals.innovation_index),
            "cme": column(residuals.cme) * scale,
            "cme_n": column(residuals.normalised),
        }
        for number, name in enumerate(MeterErrors._fields):
            columns[name] = np.full(len(scale), np.nan)
            if learnt := last.step.meter_errors:
                columns[name][mended.used] = learnt[number] * scale[mended.used]
        where = meter_columns(self._network, self._meters)
        if len(added):
            both = pd.DataFrame(where), meter_table(mended.network, added)
            where = dict(pd.concat(both, ignore_index=True))
        return with_bus_names(pd.DataFrame(where | columns), self._network)
