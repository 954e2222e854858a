"""Networks with explicit neutrals, against OpenDSS's own voltages, currents and powers."""

import numpy as np
import pandas as pd
import pytest

import pydsse
from tests.scripts import STREET, noiseless_error, power_rows, solved

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
BASE_V = 400 / np.sqrt(3)
HOMES = {"home1": 1, "home2": 2, "home3": 3, "home4": 1, "home5": 1, "home6": 2}
LOADS = [*HOMES.items(), *(("shop", node) for node in (1, 2, 3))]


def volts_of(circuit):
    return pd.Series(np.asarray(circuit.AllBusVolts).view(complex), circuit.AllNodeNames)


def amps_of(circuit, name):
    circuit.SetActiveElement(name)
    return np.asarray(circuit.ActiveCktElement.Currents).view(complex)


def smart_meters(circuit):
    """What meters between each phase and the neutral read, and the source's voltages."""
    volts, rows = volts_of(circuit), []
    for bus, node in LOADS:
        across, phase = volts[f"{bus}.{node}"] - volts[f"{bus}.4"], f"L{node}-N"
        amps = amps_of(circuit, f"Load.{bus}")[(node - 1) * (bus == "shop")]
        rows += power_rows("inj", bus, phase, -across * np.conj(amps) / 1e3)
        place = {"kind": "vm", "bus": bus, "phase": phase}
        rows.append(place | {"value": abs(across), "unit": "V LN", "sigma": 0.5})
    for node in (1, 2, 3):
        place = {"kind": "vm", "bus": "grid", "phase": node}
        rows.append(place | {"value": abs(volts[f"grid.{node}"]), "unit": "V LN", "sigma": 10})
    table = pd.DataFrame(rows)
    return table.assign(sigma=table["sigma"].where(table["kind"] == "vm", 0.02))


def assert_voltages(table, circuit, within=1e-7):
    volts, low = volts_of(circuit) / BASE_V, table[table["bus"] != "grid"]
    phase = volts[low["bus"] + "." + low["phase"].map({"a": "1", "b": "2", "c": "3"})].to_numpy()
    neutral = volts[low["bus"] + ".4"].to_numpy()
    assert np.abs(neutral).max() > 0.005  # or the three would be alike
    for column, true in (("vm_pu", phase), ("vln_pu", phase - neutral), ("vn_pu", neutral)):
        np.testing.assert_allclose(low[column], np.abs(true), atol=within, rtol=0)
    assert table.loc[table["bus"] == "grid", ["vln_pu", "vn_pu"]].isna().all(axis=None)


@pytest.fixture(params=["at each home", "once"])
def street(request, tmp_path):
    """By where the neutral is earthed."""
    lines = STREET.read_text().splitlines()
    if request.param == "once":
        lines = [each for each in lines if "Reactor" not in each or "station" in each]
    (path := tmp_path / "street.dss").write_text("\n".join(lines))
    return path


def test_the_power_flow_gives_the_voltages_of_phases_and_neutrals(street):
    assert_voltages(pydsse.power_flow(street), solved(street))


@pytest.mark.parametrize("method", ["wls", "lav", "correlated", "tracking"])
def test_meters_to_the_neutral_give_its_voltage_and_current(street, method):
    circuit = solved(street, "Edit Load.home5 kw=6.5", "Edit Load.home2 kw=1.9")
    readings = pd.concat(smart_meters(circuit).assign(time=time) for time in range(3))
    result = pydsse.estimate(street, readings, method=method)
    within = 2e-4 if method == "tracking" else 1e-7  # a filter keeps some of its start
    assert_voltages(result.states.query("time == 2"), circuit, within)
    flows = result.flows.query("time == 2 and branch == 'line.second'")
    true_ka = abs(amps_of(circuit, "Line.second")[3]) / 1e3
    assert flows["in_ka"].tolist() == pytest.approx([true_ka] * 3, rel=100 * within)
    assert result.events.empty and not result.checks["alarm"].any()


def test_a_voltage_to_ground_is_told_from_one_to_the_neutral():
    readings = smart_meters(circuit := solved(STREET))
    row = {"kind": "vm", "bus": "home5", "unit": "V LN", "sigma": 0.05}
    row["value"] = abs(volts_of(circuit)["home5.1"])
    for phase, alarm in (("ag", 0), ("an", 1)):
        both = pd.concat([readings, pd.DataFrame([row | {"phase": phase}])])
        assert pydsse.estimate(STREET, both).checks["alarm"].item() == alarm
    with pytest.raises(pydsse.InputError, match="only a voltage can be read against the ground"):
        pydsse.estimate(STREET, readings.assign(phase=readings["phase"].replace("L1-N", "ag")))


def test_the_stated_sigmas_are_the_spread_over_noisy_snapshots():
    circuit, random, count = solved(STREET), np.random.default_rng(0), 400
    clean = smart_meters(circuit)
    readings = pd.concat(clean.assign(time=time) for time in range(count))
    readings["value"] += random.normal(0, readings["sigma"])
    result = pydsse.estimate(STREET, readings, method="wls", bad_data="flag", events=False)
    states, flows = result.states.query("bus == 'home5'"), result.flows.query("to_bus == 'green'")
    for table, name, unit in (
        *((states, n, "pu") for n in ("vm", "vln", "vn")),
        (flows, "in", "ka"),
    ):
        ratio = table[f"{name}_{unit}"].std() / table[f"{name}_sigma_{unit}"].mean()
        assert ratio == pytest.approx(1, abs=4 / np.sqrt(2 * count)), name


def test_a_study_recovers_the_truth_of_opendss(street):
    assert noiseless_error(street) < 1e-7


def test_a_wrong_tap_is_calibrated_into_a_script_that_keeps_its_neutral(tmp_path):
    tap = {"cause": "tap", "bus": "grid", "size_pct": 2.5}
    data = pydsse.simulate(STREET, duration_s=6, scada_period_s=0.5, incidents=[tap], plan="ami")
    found = pydsse.calibrate(STREET, data.readings, out=tmp_path / "mended.dss")
    assert found.changes["branch"].tolist() == ["transformer.station"]
    true = data.truth.groupby(["bus", "phase"], sort=False)["vln_pu"].mean().to_numpy()
    mended = pydsse.power_flow(tmp_path / "mended.dss")["vln_pu"]
    assert np.nanmax(np.abs(mended - true)) < 0.008
