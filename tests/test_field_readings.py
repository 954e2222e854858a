"""Readings in the forms that field devices give, and healthy ones that must draw no warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydsse
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.meters import SCADA, Kind, Meters
from pydsse.metering.plans import PLANS
from tests.helpers import changed, looped_feeder, mpc, recording, rows
from tests.scripts import ends, gap, phase_readings, script, solved, voltages
from tests.test_events import assert_within_bars

CASE, METERS = looped_feeder()
CHAIN = mpc([0, 0.3 + 0.1j, 0.2 - 0.15j], [(1, 2, 0.02, 0.03), (2, 3, 0.03, 0.04)])
COLUMNS = ("kind", "bus", "to_bus", "value", "sigma", "unit")


def voltage_of(case):
    return solve_power_flow(build_network(pydsse.load_case(case)))


def with_ammeters(true_case, kind):
    """The source's voltage, and for each load and the first line a current with its pf or phi."""
    voltage, load = voltage_of(true_case), true_case["bus"][:, 2] + 1j * true_case["bus"][:, 3]
    head = voltage[0] * np.conj((voltage[0] - voltage[1]) / (0.02 + 0.03j))
    readings = [("vm", bus + 1, None, abs(voltage[bus]), 1e-3, "pu") for bus in range(3)]
    for bus, to_bus, power in ((1, 2, head), (2, None, load[1]), (3, None, load[2])):
        lag = np.angle(power)
        value = {"phi": np.degrees(lag), "pf": np.copysign(np.cos(lag), lag)}[kind]
        readings.append(("i_mag", bus, to_bus, abs(power / voltage[bus - 1]), 1e-3, "pu"))
        readings.append((kind, bus, to_bus, value, {"phi": 0.2, "pf": 0.002}[kind], None))
    return rows(*readings, columns=COLUMNS), voltage


@pytest.mark.filterwarnings("ignore:.*too cautious")
@pytest.mark.parametrize("second_load", [0.45, -0.6])
def test_a_current_with_its_own_angle_gives_the_power_in_either_direction(second_load):
    table, voltage = with_ammeters(changed(CHAIN, "bus", 1, 2, second_load), "phi")
    result = pydsse.estimate(CHAIN, table)
    assert_allclose(result.states["vm_pu"], np.abs(voltage), atol=1e-8)
    assert_allclose(result.states["va_deg"], np.angle(voltage, True), atol=1e-6)
    assert result.checks["j_wls"][0] < 1e-8


@pytest.mark.filterwarnings("ignore:.*too cautious")
def test_a_power_factor_gives_the_power_and_says_that_it_has_no_direction():
    table, voltage = with_ammeters(changed(CHAIN, "bus", 1, 2, 0.45), "pf")
    with pytest.warns(pydsse.PydsseWarning, match="gives no direction"):
        result = pydsse.estimate(CHAIN, table)
    assert_allclose(result.states["va_deg"], np.angle(voltage, True), atol=1e-6)


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
def test_an_estimator_takes_power_factors_in_pieces_and_across_a_restart(tmp_path):
    table, voltage = with_ammeters(changed(CHAIN, "bus", 1, 2, 0.45), "pf")
    table = table.assign(meter=[f"m{n}" for n in range(len(table))], time=0)
    live = pydsse.Estimator(CHAIN, table.drop(columns=["value", "time"]), method="wls")
    live.update(table[["time", "meter", "value"]][:6])
    live.save(tmp_path / "live.npz")
    update = pydsse.Estimator.load(tmp_path / "live.npz").update(
        table[["time", "meter", "value"]][6:]
    )
    assert_allclose(update.states["va_deg"], np.angle(voltage, True), atol=1e-6)


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
def test_power_factors_on_three_phases_agree_with_opendss(tmp_path):
    path = script(tmp_path, "New Load.a bus1=mid kv=12.47 kw=900 pf=0.9")
    circuit = solved(path, "edit load.a kw=1400 pf=-0.8")
    pu, table = voltages(circuit), [row for row in phase_readings(circuit) if row["kind"] == "vm"]
    for bus, phase, kva, amps in ends(circuit, "line.first")[:3]:
        place = {"bus": bus, "to_bus": "mid", "phase": phase}
        table.append(place | {"kind": "i_mag", "value": abs(amps), "unit": "A", "sigma": 0.1})
        factor = np.copysign(kva.real / abs(kva), kva.imag)
        table.append(place | {"kind": "PF", "value": factor, "sigma": 0.002})
    assert len(pu) == 6 and gap(pydsse.estimate(path, pd.DataFrame(table)).states, circuit) < 1e-6


def test_a_power_factor_without_its_current_is_refused():
    table = with_ammeters(CHAIN, "pf")[0].drop(index=3)
    with pytest.raises(pydsse.InputError, match="needs exactly one meter of the kind i_mag"):
        pydsse.estimate(CHAIN, table)


def tap_readings(*values, **columns):
    place = {"kind": "tap", "bus": 2, "to_bus": 6, "time": [0, 30][: len(values)]}
    return pd.DataFrame(place | {"value": values} | columns)


def test_a_tap_may_be_the_number_of_a_step():
    cases = [changed(CASE, "branch", 4, 8, ratio) for ratio in (1.0125, 0.9625)]
    table, truth = recording(CASE, METERS, zip((0, 15), cases, strict=True))
    result = pydsse.estimate(CASE, pd.concat([table, tap_readings(1, -3, step_pct=1.25)]))
    assert result.events.empty
    assert_within_bars(result, truth)


def test_a_tap_of_one_is_asked_about_unless_its_unit_says_that_it_is_a_ratio():
    table = recording(CASE, METERS)[0]
    with pytest.warns(pydsse.PydsseWarning, match="step_pct"):
        pydsse.estimate(CASE, pd.concat([table, tap_readings(1)]))
    result = pydsse.estimate(CASE, pd.concat([table, tap_readings(1, unit="pu")]))
    assert result.run["warnings"] == []


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("method", ["wls", "tracking"])
def test_a_closed_status_brings_a_dead_section_to_life(method):
    dead = changed(changed(CASE, "branch", 6, 10, 0), "bus", 7, 1, 4)
    table, truth = recording(CASE, METERS, [(0, changed(CASE, "bus", 7, [2, 3], 0)), (10, CASE)])
    is_beyond = (table["bus"] == 8) | (table["to_bus"] == 8).fillna(False)
    table.loc[is_beyond & (table["time"] < 20), "value"] = 0
    closing = pd.DataFrame([{"kind": "status", "bus": 7, "to_bus": 8, "time": 20, "value": 1}])
    result = pydsse.estimate(dead, pd.concat([table, closing]), method=method)
    truth[:10, 7] = 0
    assert_within_bars(result, truth)
    assert result.states.query("bus == 8")["energised"].tolist() == [0] * 10 + [1] * 20
    assert result.events.empty


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
def test_a_closed_status_brings_a_dead_section_of_a_script_to_life(tmp_path):
    path = script(
        tmp_path,
        "New Line.spur bus1=mid bus2=far linecode=wire length=1 units=km",
        "New Load.mid bus1=mid kv=12.47 kw=500",
        "New Load.far bus1=far kv=12.47 kw=900",
    )
    circuit = solved(path)
    path.write_text(path.read_text() + "Open Line.spur 1\n")
    closing = {"kind": "status", "bus": "mid", "to_bus": "far", "value": 1}
    result = pydsse.estimate(path, pd.DataFrame([*phase_readings(circuit), closing]))
    assert len(result.states) == 9 and gap(result.states, circuit) < 1e-7


def test_a_lone_row_of_zeros_is_a_filler_and_is_noted():
    table = recording(CASE, METERS)[0]
    filled = table.assign(value=table["value"].where(table["time"] != 20, 0))
    result, clean = pydsse.estimate(CASE, filled), pydsse.estimate(CASE, table[table["time"] != 20])
    pd.testing.assert_frame_equal(result.states, clean.states)
    assert any("filler" in note for note in result.run["notes"])


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
@pytest.mark.parametrize("angle", [0, 135])
def test_the_angle_of_a_current_of_zero_is_not_used(angle):
    voltage = voltage_of(changed(CHAIN, "bus", 2, [2, 3], 0))
    table = rows(
        ("vm", 1, None, 1, 1e-3),
        ("va", 1, None, 0, 0.01),
        *(("p_inj", 2, None, -0.3, 1e-3), ("q_inj", 2, None, -0.1, 1e-3)),
        *(("p_inj", 3, None, 0, 1e-3), ("q_inj", 3, None, 0, 1e-3)),
        *(("i_mag", 2, 3, 0, 1e-4), ("i_ang", 2, 3, angle, 0.01)),
    )
    assert_allclose(pydsse.estimate(CHAIN, table).states["vm_pu"], np.abs(voltage), atol=1e-5)


@pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
def test_a_case_without_loads_is_estimated_from_currents_too():
    network = build_network(pydsse.load_case(CHAIN))
    currents = Meters.at([Kind.I_MAG], np.array([0, 1]), SCADA, np.array([0, 1]))
    table, truth = recording(CHAIN, PLANS["full"](network, np.zeros(0, int)) + currents, count=2)
    empty = changed(CHAIN, "bus", slice(None), slice(2, 4), 0)
    assert_within_bars(pydsse.estimate(empty, table, method="wls"), truth)


def test_export_and_capacitive_loads_draw_no_warning():
    true = changed(CASE, "bus", slice(None), slice(2, 4), -0.8 * CASE["bus"][:, 2:4])
    assert pydsse.estimate(CASE, recording(CASE, METERS, [(0, true)])[0]).run["warnings"] == []


def test_angles_that_turn_with_the_frequency_draw_no_warning():
    meters = METERS + Meters.at([Kind.VA], np.array([0, 2, 4, 5, 7]), SCADA)
    table = recording(CASE, meters)[0]
    turned = (table["value"] + 18 * table["time"] + 180) % 360 - 180
    table["value"] = table["value"].where(table["kind"] != "va", turned)
    result = pydsse.estimate(CASE, table)
    assert result.run["warnings"] == [] and result.events.empty


def test_loads_that_read_positive_against_their_flows_still_draw_the_warning():
    table = recording(CASE, METERS)[0]
    table.loc[table["kind"].isin(["p_inj", "q_inj"]), "value"] *= -1
    with pytest.warns(pydsse.PydsseWarning, match="sign"):
        pydsse.estimate(CASE, table[table["time"] < 6], method="wls")
