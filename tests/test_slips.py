"""Never silently wrong: implausible readings, absurd ones, poor starts and missing directions."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydsse
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.meters import SCADA, Kind, Meters
from tests.helpers import (
    changed,
    every_meter,
    looped_feeder,
    mpc,
    readings_table,
    recording,
    textbook_values,
)

CASE, METERS = looped_feeder()
NETWORK = build_network(pydsse.load_case(CASE))
METHODS = ["wls", "proposed", "linear", "correlated", "tracking", "lav"]


def exact(case=CASE, meters=METERS, sigma=2e-3):
    network = build_network(pydsse.load_case(case))
    voltage = solve_power_flow(network)
    value = textbook_values(network, meters, voltage)
    sigma = np.where(meters.are(Kind.VA), sigma / 10, sigma)
    return readings_table(network, meters, value, sigma), voltage


def estimate(case, table, **options):
    with warnings.catch_warnings(action="ignore", category=pydsse.PydsseWarning):
        return pydsse.estimate(case, table, **options)


def doubts(result):
    return " ".join(each for each in result.run["warnings"] if not each.startswith("The model"))


EVERY = every_meter(NETWORK)
EVERY = EVERY[~((EVERY.node == 3) & (EVERY.branch < 0) & EVERY.are(Kind.I_MAG, Kind.I_ANG))]
EVERY_TABLE, VOLTAGE = exact(meters=EVERY)
SLIPS = [
    *((kind, 1e3, "like kW or W given as MW") for kind in ("p_inj", "q_inj", "p_flow", "q_flow")),
    *((kind, 1e-3, "like MW given as kW") for kind in ("p_inj", "q_inj", "p_flow", "q_flow")),
    *((kind, -1, "the sign looks wrong") for kind in ("p_inj", "q_inj", "p_flow", "q_flow", "va")),
    ("i_mag", 1e3, "like A given as kA"),
    ("i_mag", 1e-3, "like kA given as A"),
    ("vm", 3**-0.5, "looks line to neutral"),
    ("vm", 3**0.5, "looks line to line"),
    ("vm", 10, "like kV, V or percent"),
    ("vm", 0.1, "like pu given as kV"),
    ("va", 180 / np.pi, "degrees given as radians"),
    ("va", np.pi / 180, "radians given as degrees"),
]


@pytest.mark.parametrize(("kind", "factor", "slip"), SLIPS)
def test_a_slip_in_any_kind_is_named(kind, factor, slip):
    table, own = EVERY_TABLE.copy(), EVERY_TABLE["kind"] == kind
    table.loc[own, ["value", "sigma"]] *= [factor, abs(factor)]
    assert slip in doubts(estimate(CASE, table, events=False))


@pytest.mark.parametrize("level", [0.1, 1, 2.5])
def test_other_loads_than_the_cases_are_no_slip(level):
    true = CASE | {"bus": CASE["bus"] * ([1, 1, level, level] + [1] * 9)}
    assert doubts(estimate(CASE, exact(true, EVERY)[0])) == ""


def test_a_slip_is_named_when_nothing_is_redundant():
    table = exact()[0]
    bare = table[
        table["kind"].str.endswith("flow") & (table["bus"] < table["to_bus"])
        | (table["bus"] == 1) & (table["kind"] == "vm")
    ]
    flipped = bare.assign(value=bare["value"].where(bare["kind"] == "vm", -bare["value"]))
    result = estimate(CASE, flipped, zero_injection=False)
    assert result.checks["threshold"].isna().all() and "7 of 7 active flows run against" in doubts(
        result
    )
    one = bare.assign(
        value=bare["value"].mask((bare["bus"] == 7) & (bare["kind"] == "p_flow"), 100)
    )
    assert "The readings of p_flow 7→8 are more than" in doubts(estimate(CASE, one))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0, 30, -9999, 1e12, 1e300])
def test_no_single_reading_empties_an_estimate_that_the_others_determine(method, value):
    random = np.random.default_rng(0)
    for kind, own in EVERY_TABLE[EVERY_TABLE["value"].abs() > 0.005].groupby("kind"):
        table, row = EVERY_TABLE.copy(), random.choice(own.index)
        table.loc[row, "value"] = abs(value) if kind in ("vm", "i_mag") else value
        result = estimate(CASE, table, method=method, events=False)
        assert result.checks["converged"].item() and result.states["vm_pu"].notna().all(), kind
        if method != "linear":  # whose one linear solve starts from the spoilt readings
            assert_allclose(result.states["vm_pu"], np.abs(VOLTAGE), 0, 2e-3, err_msg=kind)
        assert result.checks["alarm"].item() or kind in ("va", "i_ang") or method == "proposed", (
            kind
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sigma", [1e-300, 1e300])
def test_nor_does_a_degenerate_sigma(method, sigma):
    table, voltage = exact()
    table.loc[3, "sigma"] = sigma
    assert_allclose(
        estimate(CASE, table, method=method).states["vm_pu"], np.abs(voltage), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("method", ["aged", "tracking"])
def test_absurd_readings_in_a_series_cost_no_estimate(method):
    table, truth = recording(CASE, METERS, count=12)
    table.loc[[2, 200, 201, 400], "value"] = -9999, 1e30, -9999, 3.4e38
    result = estimate(CASE, table, method=method)
    assert_allclose(result.states["vm_pu"], truth.ravel(), rtol=0, atol=4e-3)


def test_a_failed_estimate_is_an_alarm_and_names_its_cause():
    case = mpc([0, 0.1], [(1, 2, 0.1, 0.1)])
    table = pd.DataFrame(
        {"kind": ["vm", "p_inj", "q_inj"], "bus": [1, 2, 2], "value": [1, -9, 0], "sigma": 1e-3}
    )
    result = estimate(case, table)
    assert result.checks[["converged", "alarm", "cause"]].iloc[0].tolist() == [
        0,
        1,
        "not converged",
    ]
    assert "No state comes near these readings" in doubts(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shift", "reference", "loads"),
    [
        (150, 10, 1),
        (-30, 170, 1),
        (0, 120, 1),
        (180, 0, 0),
        (0, 0, 1e-3),
        (30, -45, 12),
        (0, 0, 1e3),
    ],
)
def test_the_start_does_not_decide_whether_it_converges(method, shift, reference, loads):
    true = changed(changed(CASE, "branch", 4, 9, shift), "bus", 0, 8, reference)
    meters = METERS + Meters.at([Kind.P_INJ, Kind.Q_INJ], np.array([3]), SCADA)
    table, voltage = exact(true, meters)
    states = estimate(
        true | {"bus": true["bus"] * ([1, 1, loads, loads] + [1] * 9)}, table, method=method
    ).states
    found = states["vm_pu"] * np.exp(1j * np.radians(states["va_deg"]))
    assert_allclose(found, voltage, rtol=0, atol=1e-3)
    plain = solve_power_flow(NETWORK) * np.exp(
        1j * np.radians(reference - shift * (np.arange(8) > 4))
    )
    assert_allclose(voltage, plain, rtol=0, atol=1e-9)


def test_a_case_that_cannot_carry_its_loads_is_said_to():
    heavy = CASE | {"bus": CASE["bus"] * ([1, 1, 1e3, 1e3] + [1] * 9)}
    for job in (pydsse.estimate, pydsse.observe):
        with pytest.warns(pydsse.PydsseWarning, match="cannot carry its own loads"):
            job(heavy, exact()[0])


def test_validate_starts_matpower_beyond_a_phase_shift(octave):
    shifted = changed(changed(CASE, "branch", 4, 9, 150), "bus", 0, 8, 10)
    assert pydsse.validate(shifted)["status"].item() == "agrees"


FLOWS = METERS[METERS.are(Kind.P_FLOW) & (METERS.node < METERS.far_node(NETWORK))]
AMMETERS = replace(FLOWS, kind=0 * FLOWS.kind + Kind.I_MAG)
VOLTMETERS = Meters.at([Kind.VM], np.arange(8), SCADA)


def test_observe_and_estimate_agree_that_magnitudes_give_no_direction():
    table = exact(meters=VOLTMETERS + AMMETERS)[0]
    with pytest.warns(pydsse.PydsseWarning, match="give no direction"):
        seen = pydsse.observe(CASE, table)
    with pytest.raises(pydsse.NotObservableError, match=r"(?s)give no direction.*p_flow 1→2"):
        pydsse.estimate(CASE, table)
    added = exact()[0].merge(seen.add[["kind", "bus", "to_bus"]])
    assert not seen.observable and len(added) == len(seen.add)
    assert_allclose(
        estimate(CASE, pd.concat([table, added])).states["vm_pu"], np.abs(VOLTAGE), 0, 1e-7
    )


def test_a_direction_that_only_the_case_gives_is_called_uncertain():
    head = VOLTMETERS[:1] + METERS[METERS.are(Kind.P_FLOW, Kind.Q_FLOW) & (METERS.node == 0)]
    result = estimate(CASE, exact(meters=head + AMMETERS[1:])[0], pseudo=True)
    assert "direction of flow is uncertain at i_mag 2→3" in doubts(result)
    assert doubts(estimate(CASE, exact(meters=METERS + AMMETERS)[0])) == ""
