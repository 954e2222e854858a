"""A real feeder: Keele University's, whose folder the environment variable PYDSSE_KEELE names.

It must hold what docs/guides/real-feeder.md describes. Each pair of days is calibrated on the first
and estimated on the second.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pydsse

_DAYS = {"July": ("2022_7_15", "2022_7_16"), "May": ("2022_5_13", "2022_5_14")}
_WITHHELD = ("ss04", "ss16", "ss18", "ss24", "ss29", "t02", "wt", "storage")
_INTAKE, _Z95 = "ss13_1", 1.96


def _timed(function, *arguments, **settings):
    start = time.perf_counter()
    return function(*arguments, **settings), time.perf_counter() - start


def _intake_currents(flows, readings):
    """The errors and σ in amperes, by phase. The estimator is never given these currents."""
    own = flows[flows["bus"] == "sourcebus"].join(readings, on="time")
    amperes = np.select([own["phase"] == each for each in "abc"], [own[f"i{n}"] for n in "123"])
    mva, factor = np.hypot(own["p_mw"], own["q_mvar"]), 1e6 * np.sqrt(3) / own["v1"]
    sigma = np.hypot(own["p_mw"] * own["p_sigma_mw"], own["q_mvar"] * own["q_sigma_mvar"]) / mva
    table = own[["phase"]].assign(error=factor * mva - amperes, sigma=factor * sigma)
    return table[own["v1"] > 0].dropna()


def _rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _withheld(check):
    scores = check.scores[check.scores["status"] == "predicted"]
    return {
        "withheld_voltages": len(scores),
        "error_pct": 100 * _rms(scores["rms_error"]),
        "power_flow_error_pct": 100 * _rms(scores["power_flow_rms_error"]),
        "bar_pct": 100 * _rms(scores["bar"]),
        "covered_pct": scores["coverage_pct"].mean(),
    }


def _figures(folder, first, second, mended):
    files = {day: sorted((folder / day).glob("*.csv")) for day in (first, second)}
    given = {"meters": folder / "meters.csv", "pseudo": True, "out": mended}
    found, calibrate_s = _timed(
        pydsse.calibrate, folder / "network/old_taps.dss", files[first], **given
    )
    given = {"meters": mended.with_name("mended-meters.csv"), "pseudo": True}
    live = found.meters[found.meters["note"] != "stuck"]  # without events, nothing leaves those out
    plain_s = _timed(
        pydsse.estimate, mended, files[second], meters=live, pseudo=True, events=False
    )[1]
    result, estimate_s = _timed(pydsse.estimate, mended, files[second], **given)
    check = pydsse.crosscheck(mended, files[second], hold=[f"{s}.v*" for s in _WITHHELD], **given)
    readings = pd.read_csv(folder / second / f"{_INTAKE}.csv", index_col=0, parse_dates=True)
    intake = _intake_currents(result.flows, readings)
    is_covered = intake["error"].abs() <= _Z95 * intake["sigma"]
    print(found.changes.drop(columns="meter").to_string(), result.events.to_string(), sep="\n")
    return _withheld(check) | {
        "taps": (found.changes["cause"] == "tap").sum(),
        "misfit_after": found.run["misfit_after"],
        "alarms_pct": 100 * result.checks["alarm"].mean(),
        "failed": result.run["n_failed"],
        "events": len(result.events),
        "highest_loading_pct": result.flows["loading_pct"].max(),
        "intake_error_a": _rms(intake["error"]),
        "intake_bar_a": _Z95 * _rms(intake["sigma"]),
        "intake_covered_pct": 100 * is_covered.groupby(intake["phase"]).mean().min(),
        "calibrate_s": calibrate_s,
        "estimate_s": estimate_s,
        "without_events_s": plain_s,
    }


def keele():
    """Calibration, estimates and a cross-check on the readings of a real feeder."""
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    if "PYDSSE_KEELE" not in os.environ:
        print("Set PYDSSE_KEELE to the folder of the data; see docs/guides/real-feeder.md.")
        return
    rows = {}
    for month, days in _DAYS.items():
        with tempfile.TemporaryDirectory() as out:
            rows[month] = _figures(Path(os.environ["PYDSSE_KEELE"]), *days, Path(out, "mended.dss"))
    print(pd.DataFrame(rows).to_csv(float_format="%.3g"))
