"""The plots of a study."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pydsse.report.network_plots import draw_profile, feeder_diagram, profile_canvas
from pydsse.report.phase_plots import phase_profile, unbalance_profile
from pydsse.report.study_text import focus, rows_of
from pydsse.report.style import ALERT, GREY, canvas, house_style, legend_above, looks, time_unit
from pydsse.study.findings import StudyFindings
from pydsse.study.tables import HEADLINE_SIZE_PCT
from pydsse.study.truth import MOST_DEVIATION_PU, reference_of

_WINDOW_S = 30.0


class _Plots:
    """Each method draws one figure, or returns None if the study lacks what it shows."""

    def __init__(self, found: StudyFindings) -> None:
        self.found, self.looks = found, looks(found.summary["method"])
        self.plan, self.period = focus(found)

    def _own(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The rows of the plan and period in focus, by method."""
        rows = rows_of(table, self.plan, self.period)
        return {name: rows[rows["method"] == name] for name in dict.fromkeys(rows["method"])}

    def _line(self, axes: Axes, method: str, x: object, y: object, **style: object) -> None:
        axes.plot(x, y, **(self.looks[method] | {"marker": ""} | style))  # type: ignore[arg-type]

    def _window(self, *methods: str) -> dict[str, pd.DataFrame]:
        traces = {n: rows for n, rows in self._own(self.found.traces).items() if n in methods}
        start = max((rows["time"].iloc[0] for rows in traces.values()), default=0)
        end = start + _WINDOW_S
        return {name: rows[rows["time"].between(start, end)] for name, rows in traces.items()}

    def j_synchronised(self) -> Figure | None:
        if (held := self._window("traditional").get("traditional")) is None:
            return None
        figure, axes = canvas("time (s)", "$J_{CME}$ (no unit)")
        fresh = self.found._plotted["synchronised"]
        fresh = fresh[fresh["time"].between(held["time"].min(), held["time"].max())]
        self._line(axes, "traditional", held["time"], held["j_cme"], label="unsynchronised", lw=1)
        axes.plot(fresh["time"], fresh["j_cme"], color="k", lw=0.7, label="synchronised")
        axes.set_ylim(bottom=0)
        legend_above(axes)
        return figure

    def j_weights(self) -> Figure | None:
        labels = {"traditional": "static (traditional)", "proposed": "updated (proposed)"}
        if not (traces := self._window(*labels)):
            return None
        figure, axes = canvas("time (s)", "$J_{CME}$ (no unit)")
        for name, rows in traces.items():
            self._line(axes, name, rows["time"], rows["j_cme"], label=labels[name], lw=1)
        if self.found.run["settings"]["detector"] in (None, "cme"):
            axes.plot(rows["time"], rows["threshold"], "--", color=GREY, label="χ² threshold")
        axes.set_ylim(bottom=0)
        legend_above(axes)
        return figure

    def cumulative_error(self) -> Figure:
        scale, unit = time_unit(self.found.run["settings"]["duration_s"])
        figure, axes = canvas(f"time ({unit})", "cumulative SE_error (pu)")
        for name, rows in self._own(self.found._plotted["cumulative"]).items():
            self._line(axes, name, rows["time"] / scale, rows["se_error_sum"])
        legend_above(axes)
        return figure

    def _with_intervals(self, axes: Axes, name: str, rows: pd.DataFrame, x: str, y: str) -> None:
        rows = rows.sort_values(x)
        low, high, look = rows[f"{y}_low_pct"], rows[f"{y}_high_pct"], self.looks[name]
        axes.fill_between(rows[x], low, high, color=look["color"], alpha=0.13, lw=0)
        axes.plot(rows[x], rows[f"{y}_pct"], **look)
        axes.set_xticks(rows[x], [f"{value:g}" for value in rows[x]])

    def false_alarms(self) -> Figure | None:
        rows = self.found.summary[self.found.summary["plan"] == self.plan]
        if rows["scada_period_s"].nunique() < 2:
            return None
        figure, axes = canvas("SCADA period (s)", "false alarms (%)")
        for name, own in rows.groupby("method", sort=False):
            self._with_intervals(axes, str(name), own, "scada_period_s", "fpr")
        legend_above(axes)
        return figure

    def _first_fault(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return self._own(table[table["fault"].isin(table["fault"][:1])])

    def detection(self) -> Figure | None:
        rates = self._first_fault(self.found.detection)
        if not any(len(rows) > 1 for rows in rates.values()):
            return None
        figure, axes = canvas("gross error (% of the reading)", "detected (%); dotted: named")
        for name, rows in rates.items():
            self._with_intervals(axes, name, rows, "size_pct", "detected")
            self._line(axes, name, rows["size_pct"], rows["named_pct"], ls=":", label=None)
        legend_above(axes)
        return figure

    def roc(self) -> Figure | None:
        if not (curves := self._first_fault(self.found.roc)):
            return None
        sizes = self.found.roc["size_pct"][self.found.roc["fault"] == self.found.roc["fault"][0]]
        size = min(sizes.unique(), key=lambda each: abs(each - HEADLINE_SIZE_PCT))
        errors = "errors" if np.isnan(size) else f"{size:g}% errors"
        figure, axes = canvas("false alarms (%)", f"{errors} detected (%)")
        for name, rows in curves.items():
            rows = rows if np.isnan(size) else rows[rows["size_pct"] == size]
            self._line(axes, name, rows["fpr_pct"], rows["detected_pct"])
        axes.plot([0, 100], [0, 100], "--", color=GREY, lw=1, label="chance")
        legend_above(axes)
        return figure

    def truncation(self) -> Figure | None:
        if (table := self.found._plotted.get("truncation")) is None:
            return None
        figure, axes = canvas("load drift (% of each load)", "largest error of a reading (MW)")
        worst = table.drop(columns="reading").abs().groupby("load_drift_pct").max()
        for column, style, label in (
            ("truncation_error_mw", "-", "$ε^l$ of the Taylor series"),
            ("current_error_mw", "--", "of the equivalent currents"),
        ):
            self._line(axes, "linear", worst.index, worst[column], ls=style, label=label)
        axes.set(xscale="log", yscale="log")
        legend_above(axes)
        return figure

    def feeder(self) -> Figure:
        network = self.found._network
        pmus = network.index_of(np.array(self.found.run["pmu_buses"]))
        return feeder_diagram(network, {"μPMU": (pmus, "#0072B2")})

    def voltage_profile(self) -> Figure:
        profiles = self._own(self.found._plotted["profile"])
        if self.found._network.has_phases:
            return phase_profile(self.found._network, list(profiles.values())[-1])
        truth = next(iter(profiles.values()))["true_vm_pu"].to_numpy()
        figure, axes, order = profile_canvas(self.found._network, truth)
        shown = [name for name in ("proposed", "correlated") if name in profiles]
        for name in shown or list(profiles)[:1]:
            look = self.looks[name]
            draw_profile(axes, profiles[name].iloc[order], look["color"], look["label"])
        axes.plot(np.arange(1, len(truth) + 1), truth[order], "k--", lw=0.9, label="truth")
        legend_above(axes)
        return figure

    def unbalance(self) -> Figure | None:
        network = self.found._network
        share = network.unbalance(network.stored_voltage[None])[0]
        return None if np.isnan(share).all() else unbalance_profile(network, 100 * share)

    def matpower_check(self) -> Figure | None:
        if self.found.run["max_pf_deviation_pu"] is None:
            return None
        scale, unit = time_unit(self.found.run["settings"]["duration_s"])
        figure, axes = canvas(f"time ({unit})", "largest deviation (pu)", 3.0)
        rows, reference = self.found._plotted["deviation"], reference_of(self.found._network.case)
        time, deviation = rows["time"] / scale, rows["deviation_pu"].clip(lower=1e-16)
        axes.semilogy(time, deviation, "k", lw=1, label=f"pydsse against {reference}")
        axes.axhline(MOST_DEVIATION_PU[reference], ls="--", color=ALERT, label="limit")
        legend_above(axes)
        return figure


def study_figures(found: StudyFindings) -> dict[str, Figure]:
    plots = _Plots(found)
    drawers: list[Callable[[], Figure | None]] = [
        *(plots.j_synchronised, plots.j_weights, plots.cumulative_error, plots.false_alarms),
        *(plots.detection, plots.roc, plots.truncation),
        *(plots.feeder, plots.voltage_profile, plots.unbalance, plots.matpower_check),
    ]
    with house_style():
        return {draw.__name__: figure for draw in drawers if (figure := draw())}
