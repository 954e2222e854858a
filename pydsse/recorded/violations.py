"""The voltages and loadings that may be beyond their limits, and how probable that is."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pydsse.arrays import Floats, Ints
from pydsse.grid.network import Network
from pydsse.io.meters.columns import node_columns
from pydsse.io.tables.clock import Clock
from pydsse.recorded import quantities
from pydsse.recorded.receiver import Estimates

UNDERVOLTAGE, OVERVOLTAGE, OVERLOAD = "undervoltage", "overvoltage", "overload"
#: A violation is listed from the first probability on, and is called likely from the second.
POSSIBLE, LIKELY = 0.05, 0.8
_PLACE = ("kind", "bus", "phase", "to_bus", "branch")


def voltage_limits(network: Network) -> Floats:
    """NaN where a case pins both limits to a set point, or gives none."""
    limits = network.vm_limits[: network.shown]
    return np.where(limits[:, :1] < limits[:, 1:], limits, np.nan)


def _above(excess: Floats, sigma: Floats) -> Floats:
    """The probability that a normal quantity is above 0. One without error is, or is not."""
    return np.asarray(ndtr(excess / np.maximum(sigma, 1e-12)))


def _listed(kind: str, probability: Floats, **columns: Floats) -> tuple[Ints, dict[str, Any]]:
    """The element of each row, and its other columns. Their `time` is the number of one."""
    time, which = np.nonzero(probability >= POSSIBLE)
    own = {n: np.broadcast_to(a, probability.shape)[time, which] for n, a in columns.items()}
    return which, {"time": time, "kind": kind, **own, "probability": probability[time, which]}


def _of_voltages(chunk: Estimates) -> Iterator[dict[str, Any]]:
    """A bus without supply has an event instead."""
    estimate, mended = chunk.diagnosis.estimate, chunk.setup.mended
    network, limits = mended.original, voltage_limits(mended.original)
    vm, sigma = (
        mended.at_nodes(each)[:, : network.shown]
        for each in (np.abs(estimate.voltage), estimate.vm_sigma)
    )
    is_live = mended.node_of[: network.shown] >= 0
    for kind, limit, side in ((UNDERVOLTAGE, limits[:, 0], -1), (OVERVOLTAGE, limits[:, 1], 1)):
        probability = _above(side * (vm - limit), sigma) * is_live
        nodes, columns = _listed(kind, probability, value=vm, sigma=sigma, limit=limit)
        yield (
            columns | node_columns(network, nodes) | {"to_bus": None, "branch": None, "unit": "pu"}
        )


def _of_loadings(chunk: Estimates) -> dict[str, Any]:
    """An uncertain flow may also exceed the rating in the other direction."""
    network = chunk.setup.mended.original
    scale = 100 * network.case.base_mva / network.rating_mva
    value, sigma = (scale * each for each in quantities.apparent_powers(chunk))
    probability = (_above(value - 100, sigma) + _above(-value - 100, sigma)) * network.has_end[0]
    own, columns = _listed(OVERLOAD, probability, value=value, sigma=sigma, limit=np.array(100.0))
    ends = {"to_bus": network.bus_label[network.to_node[own]], "branch": network.branch_label[own]}
    return columns | node_columns(network, network.from_node[own]) | ends | {"unit": "%"}


def violation_table(chunk: Estimates, clock: Clock) -> pd.DataFrame:
    """A failed estimate has no rows. It is an alarm in the checks."""
    network = chunk.setup.mended.original
    parts = [*_of_voltages(chunk), _of_loadings(chunk)]
    names = ["time", *(n for n in _PLACE if n in parts[0]), "value", "sigma", "limit", "unit"]
    order = np.argsort(np.concatenate([each["time"] for each in parts]), kind="stable")
    table = {
        name: np.concatenate([np.broadcast_to(p[name], p["time"].shape) for p in parts])[order]
        for name in (*names, "probability")
    }
    table["time"] = clock.labels(chunk.step.held.time[table["time"]])
    table |= {name: table[name].astype(object) for name in ("kind", "unit")}
    are_names = {"to_bus": network.case.has_names, "branch": network.branch_label.dtype == object}
    table |= {name: pd.array(table[name], "Int64") for name, text in are_names.items() if not text}
    return pd.DataFrame(table, copy=False)


class WorstViolations:
    """For each kind and place: its likeliest row, and when and how often it was listed."""

    def __init__(self) -> None:
        self.table = pd.DataFrame()

    def add(self, rows: pd.DataFrame) -> None:
        if not len(rows):
            return
        rows = rows.assign(first=rows["time"], last=rows["time"], times=1)
        rows = rows.assign(margin=(rows["value"] - rows["limit"]).abs() / rows["limit"])
        both = pd.concat([self.table, rows]) if len(self.table) else rows
        both = both.sort_values(["probability", "margin"], ascending=False, ignore_index=True)
        groups = both.groupby([name for name in _PLACE if name in both], dropna=False, sort=False)
        totals = {"first": "min", "last": "max", "times": "sum"}
        both = both.assign(**{name: groups[name].transform(how) for name, how in totals.items()})
        self.table = both[groups.cumcount() == 0]
