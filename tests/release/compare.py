"""How closely later results must agree with those of a release."""

import numpy as np
import pandas as pd
import pytest

#: Two solves that each stop within 1e-8 pu or radians of the solution may differ by twice that.
SOLVED = 2e-8
#: The feeder's voltages fall by 0.1 pu under 4 MW, so that 2e-8 pu stands for about 1e-6 MW.
POWER = 1e-6
#: The (rtol, atol) of the columns that do not take `OTHER`.
TOLERANCES = {
    **dict.fromkeys(["time", "age_s"], (0, 1e-6)),
    "vm_pu": (0, SOLVED),
    "va_deg": (0, np.degrees(SOLVED)),
    **dict.fromkeys(["p_mw", "q_mvar", "value", "corrected_value", "cme"], (1e-7, POWER)),
    # These are in units of a meter's σ, which is about 1e-3 MW.
    **dict.fromkeys(["cme_n", "j_wls", "j_cme", "statistic"], (1e-4, POWER / 1e-3)),
    # SE_error is the norm of the errors at 33 buses.
    **dict.fromkeys(
        ["se_error", "se_error_mean", "se_error_low", "se_error_high"], (0, 6 * SOLVED)
    ),
    # A cut is 100 times the ratio of two such errors, each of about 0.01 pu.
    **{f"se_error_cut{part}_pct": (1e-5, 2e-3) for part in ("", "_low", "_high")},
    # The index is √((1 − K)/K), so that an error of 1e-8 in a K near 1 moves it by 1e-4.
    "innovation_index": (1e-4, 1e-4),
}
#: Variances and the like follow the Jacobian, which follows voltage drops of about 1e-3 pu.
OTHER = (SOLVED / 1e-3, 1e-9)
#: The fit's search stops within 1e-4 of the maximum, in the logarithms of its parameters.
FITTED = (1e-3, 0)


def assert_values(now, released, tolerance, where):
    """Numbers agree within the tolerance, and text and gaps are the same."""
    assert len(now) == len(released), where
    rtol, atol = tolerance
    for own, theirs in zip(now, released, strict=True):
        if isinstance(theirs, float):
            assert own == pytest.approx(theirs, rel=rtol, abs=atol), where
        else:
            assert own == theirs, where


def assert_table(now, released, where, tolerance=None):
    names = list(released["columns"])
    assert list(now["columns"])[: len(names)] == names, where
    assert now["rows"] == released["rows"], where
    for name, theirs in released["columns"].items():
        own, place = now["columns"][name], f"{where}, column {name}"
        allowed = tolerance or TOLERANCES.get(name, OTHER)
        assert own["missing"] == theirs["missing"], place
        assert_values(own["sample"], theirs["sample"], allowed, place)
        assert_values([own.get("mean_size")], [theirs.get("mean_size")], allowed, place)


def assert_holds(now, released, where):
    """Every released key is there with its value, at any depth. There may be more keys."""
    if isinstance(released, dict):
        assert not released.keys() - now.keys(), where
        for key, value in released.items():
            assert_holds(now[key], value, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(now) == len(released), where
        for number, (own, theirs) in enumerate(zip(now, released, strict=True)):
            assert_holds(own, theirs, f"{where}[{number}]")
    else:
        assert now == released, where


def assert_as_released(outcome, released, job, tolerance=None):
    assert released["tables"]
    for name, table in released["tables"].items():
        assert_table(outcome["tables"][name], table, f"{job}: {name}", tolerance)
    assert_holds(outcome["facts"], released["facts"], job)


def assert_arguments(now, released):
    """A new argument has a default, and does not come before a released positional one.

    One that was required may have gained a default.
    """
    released = [each for each in released if not each[0].startswith("_")]
    names, were_required = {e[0] for e in released}, {e[0] for e in released if e[2] == "required"}
    now = [[*each[:2], "required"] if each[0] in were_required else each for each in now]
    assert [each for each in now if each[0] in names] == released
    positional = [each for each in released if "POSITIONAL" in each[1]]
    assert now[: len(positional)] == positional
    required = {n for n, kind, default in now if default == "required" and "VAR" not in kind}
    assert required <= names


def assert_same_rows(now, unbroken, released_table):
    """The released columns of two whole tables agree."""
    assert len(unbroken) > 0
    for name in released_table["columns"]:
        rtol, atol = TOLERANCES.get(name, OTHER)
        pd.testing.assert_series_equal(
            now[name], unbroken[name], check_dtype=False, check_exact=False, rtol=rtol, atol=atol
        )
