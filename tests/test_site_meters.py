"""Three-phase sites that meter three voltages between lines, and only their total P and Q."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pydsse
from tests.scripts import ends, phase_readings, power_rows, script, solved, voltages

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
SITES, PAIRS = ("s1", "s2", "s3", "s4"), ("ab", "bc", "ca")


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    """Four sites behind delta-wye transformers along one line."""
    lines = []
    for before, site in zip(("mid", *SITES), SITES, strict=False):
        lines += [
            f"New Line.{site} bus1={before} bus2={site} linecode=wire length=0.5 units=km",
            f"New Transformer.{site} buses=[{site} {site}lv] conns=[delta wye] kvs=[12.47 0.48]",
            "~ kvas=[1000 1000] xhl=5 %loadloss=1",
            f"New Load.{site} bus1={site}lv kv=0.48 kw=300 kvar=90",
        ]
    return script(tmp_path_factory.mktemp("campus"), *lines)


def between_lines(pu, bus):
    return np.array([abs(pu[bus, one] - pu[bus, other]) for one, other in PAIRS]) / np.sqrt(3)


def site_recording(path, count, supply_unbalance=0.0):
    """The readings, and at each time OpenDSS's voltages and the kVA of the first line's phases."""
    random, table, truth = np.random.default_rng(0), [], []
    for time in 30 * np.arange(count):
        edits = [f"edit load.{site} kw={random.uniform(100, 500)}" for site in SITES]
        if supply_unbalance:
            kvar = supply_unbalance * random.uniform(0.5, 1.5)
            edits.append(f"edit load.upstream kw={kvar} kvar={2 * kvar}")
        circuit = solved(path, *edits)
        pu, own = voltages(circuit), []
        for bus in ("mid", *(f"{site}lv" for site in SITES)):
            for pair, value in zip(PAIRS, between_lines(pu, bus), strict=True):
                own.append({"kind": "vm", "bus": bus, "phase": pair, "value": value, "sigma": 1e-3})
        for site in SITES:
            own += power_rows(
                "inj", f"{site}lv", "", -sum(e[2] for e in ends(circuit, f"load.{site}"))
            )
        table += [row | {"time": time} for row in own]
        truth.append((pu, np.array([end[2] for end in ends(circuit, "line.s1")[:3]])))
    table = pd.DataFrame(table)
    table["value"] += 0.15 * table["sigma"] * random.standard_normal(len(table))
    return table.assign(meter=table["bus"] + "." + table["kind"] + table["phase"]), truth


def test_the_phases_share_a_load_of_which_only_the_total_is_read(campus):
    table, truth = site_recording(campus, 20)
    result = pydsse.estimate(campus, table, pseudo=True)
    flows = result.flows[result.flows["branch"] == "line.s1"]
    true = np.concatenate([kva.real for _, kva in truth]) / 1e3
    error = flows["p_mw"] - true
    assert (error.abs() < 0.1 * true).all() and (error.abs() < 2 * flows["p_sigma_mw"]).all()
    assert result.events.empty


def test_voltages_between_lines_and_loadings_come_with_their_bars(campus):
    table, truth = site_recording(campus, 5)
    result = pydsse.estimate(campus, table, pseudo=True)
    states = result.states[result.states["bus"] == "s3lv"]
    true = np.concatenate([between_lines(pu, "s3lv") for pu, _ in truth])
    assert (np.abs(states["vll_pu"] - true) < 3 * states["vll_sigma_pu"]).all()
    assert states["vll_sigma_pu"].between(1e-5, 3e-3).all()  # the meter's class
    flows = result.flows[result.flows["branch"] == "transformer.s3"]
    kva = 1e3 * np.hypot(flows["p_mw"], flows["q_mvar"])
    assert_allclose(flows["loading_pct"], 100 * kva / (1000 / 3), rtol=1e-6)
    assert flows["loading_sigma_pct"].between(0.01, 10).all()


@pytest.mark.parametrize("order", [("bc", "ca", "ab"), ("ab", "ca", "bc")])
def test_voltages_in_another_order_behind_a_delta_wye_transformer(campus, tmp_path, order):
    path = tmp_path / "unbalanced.dss"
    load = "New Load.upstream phases=1 bus1=grid.1.2 kv=12.47 kw=1000\n"
    path.write_text(campus.read_text().replace("Set VoltageBases", load + "Set VoltageBases"))
    table = site_recording(path, 60, supply_unbalance=1_500)[0]
    is_own = (table["bus"] == "s2lv") & (table["kind"] == "vm")
    wrong = table["phase"].where(~is_own, table["phase"].map(dict(zip(PAIRS, order, strict=True))))
    events = pydsse.estimate(campus, table.assign(phase=wrong), pseudo=True).events
    assert events[["cause", "bus"]].to_numpy().tolist() == [["phase", "s2lv"]]
    found = pydsse.calibrate(campus, table.assign(phase=wrong), pseudo=True)
    assert found.changes["cause"].tolist() == ["phase"]
    listed = found.meters.set_index("meter")["phase"].fillna("")
    assert [set(listed[f"s2lv.vm{pair}"]) for pair in PAIRS] == [set(pair) for pair in PAIRS]


def test_the_bars_allow_for_loads_that_all_lean_to_one_phase(campus, tmp_path):
    path = tmp_path / "leaning.dss"
    more = [f"New Load.{s}x phases=1 bus1={s}lv.1 kv=0.277 kw=45 kvar=10\n" for s in SITES]
    path.write_text(
        campus.read_text().replace("Set VoltageBases", "".join(more) + "Set VoltageBases")
    )
    table, truth = site_recording(path, 40)
    table.loc[table["kind"] == "p_inj", "value"] -= 45
    table.loc[table["kind"] == "q_inj", "value"] -= 10
    flows = pydsse.estimate(campus, table, pseudo=True).flows.query("branch == 'line.s1'")
    error = flows["p_mw"] - np.concatenate([kva.real for _, kva in truth]) / 1e3
    assert (error.abs() < 1.96 * flows["p_sigma_mw"]).mean() > 0.9


def test_taps_that_no_meter_sees_are_doubted_if_the_others_were_wrong(campus, tmp_path):
    path = tmp_path / "tapped.dss"
    path.write_text(
        campus.read_text() + "".join(f"edit transformer.{s} wdg=2 tap=1.05\n" for s in SITES)
    )
    table, truth = site_recording(path, 30)
    table = table[table["bus"] != "s4lv"]
    with pytest.warns(pydsse.PydsseWarning, match="no meter can check tap s4-s4lv"):
        found = pydsse.calibrate(campus, table, pseudo=True)
    assert found.changes["cause"].tolist() == ["tap"] * 3
    last = pydsse.estimate(found.case, table, pseudo=True).states.query("bus == 's4lv'")[-3:]
    error = last["vm_pu"].to_numpy() - np.abs(truth[-1][0]["s4lv"].to_numpy())
    assert (np.abs(error) > 0.03).all() and (np.abs(error) < 1.96 * last["vm_sigma_pu"]).all()


def test_a_load_that_is_switched_off_is_no_outage(tmp_path):
    path = script(
        tmp_path,
        "New Line.spur bus1=mid bus2=far linecode=wire length=1 units=km",
        "New Load.mid bus1=mid kv=12.47 kw=500",
        "New Load.far bus1=far kv=12.47 kw=900",
    )
    on, off = solved(path), solved(path, "edit load.far kw=0 kvar=0")
    table = [pd.DataFrame(phase_readings(on if t < 12 else off)).assign(time=t) for t in range(24)]
    result = pydsse.estimate(path, pd.concat(table))
    assert set(result.events["action"]) <= {"reported"} and result.states["energised"].all()
    assert_allclose(result.states["vm_pu"][-3:], np.abs(voltages(off)["far"]), atol=1e-3)


def test_observe_counts_many_islands_in_one_sentence(cli, campus):
    site_recording(campus, 1)[0].query("kind == 'vm'").to_csv("readings.csv", index=False)
    code, out, _ = cli("observe", campus, "readings.csv")
    assert code == 1 and "--pseudo" in out and "Observable islands" not in out
    assert " ".join(out.split()).count("it falls into") == 1
