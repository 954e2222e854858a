"""Cases with phases, and their power flow against MATPOWER's and OpenDSS's."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pydsse
from pydsse.grid.build import build_network
from pydsse.io.cases.loading import load_case
from tests.helpers import quick_study
from tests.scripts import VILLAGE, gap, random_feeder, script, solved

LOW_LOADS = [
    "New Load.ab phases=1 bus1=low.1.2 kv=4.16 kw=400 pf=0.9",
    "New Load.bc phases=1 bus1=low.2.3 kv=4.16 kw=150 pf=0.85 model=2",
    "New Load.ca phases=1 bus1=low.3.1 kv=4.16 kw=250 pf=0.95 model=5",
]
ONE = "phases=1 kvas=[700 700] xhl=5 %loadloss=1"
THREE = "New Transformer.t kvs=[12.47 4.16] kvas=[2000 2000] xhl=6 %loadloss=1"
TRANSFORMERS = {
    "wye-wye": [f"{THREE} buses=[mid low] conns=[wye wye] taps=[1.025 0.98]"],
    "delta-wye": [f"{THREE} buses=[mid low] conns=[delta wye]"],
    "wye-delta": [f"{THREE} buses=[mid low] conns=[wye delta]"],
    "delta-delta": [f"{THREE} buses=[mid low] conns=[delta delta]"],
    "floating wye-delta": [f"{THREE} buses=[mid.1.2.3.4 low] conns=[wye delta]"],
    "grounded through a resistor": [
        f"{THREE} buses=[mid low.1.2.3.4] conns=[delta wye]",
        "New Reactor.earth phases=1 bus1=low.4 r=2 x=0",
    ],
    "open wye-open delta": [
        f"New Transformer.a {ONE} buses=[mid.1 low.1.2] kvs=[7.2 4.16]",
        f"New Transformer.b {ONE} buses=[mid.2 low.2.3] kvs=[7.2 4.16]",
    ],
    "three windings": [
        "New Transformer.t windings=3 buses=[mid low third] conns=[wye wye delta] "
        "kvs=[12.47 4.16 0.48] kvas=[2000 2000 500] xhl=6 xht=4 xlt=3",
        "New Load.third bus1=third conn=delta kv=0.48 kw=90",
    ],
    "autotransformer": [
        "New AutoTrans.t buses=[mid low] conns=[series wye] kvs=[12.47 4.16] kvas=[2000 2000] xhx=5"
    ],
}
FAR = "New Line.far bus1=mid bus2=far linecode=wire length=3 units=km"
FAR_LOAD = "New Load.far bus1=far kv=12.47 kw=900 pf=0.9"
EQUIPMENT = {
    "a load at the source": ["New Load.own bus1=grid.2 phases=1 kv=7.2 kw=500 model=5"],
    "a second source": ["New Vsource.other bus1=far basekv=12.47 pu=0.99 mvasc3=20 mvasc1=15"],
    "a delta generator": ["New Generator.g bus1=far conn=delta kv=12.47 kw=400 pf=0.95"],
    "storage": ["New Storage.s bus1=far.1 phases=1 kv=7.2 kwrated=100 state=discharging"],
    "capacitors": [
        "New Capacitor.d bus1=far conn=delta kv=12.47 kvar=300",
        "New Capacitor.y bus1=mid bus2=mid.4.4.4 kv=12.47 kvar=200",
    ],
    "a cable open at one end": [
        "New Line.spare bus1=mid bus2=far r1=0.1 x1=0.1 c1=900 c0=900 length=9",
        "Open Line.spare 2",
    ],
    "a disabled line": ["New Line.spare bus1=grid bus2=far linecode=wire enabled=no"],
    "a dead lateral": [
        "New Line.cut bus1=far bus2=dead linecode=wire",
        "New Load.dead bus1=dead kv=12.47 kw=50",
        "Open Line.cut 1",
    ],
    "a current source": ["New Isource.i bus1=far amps=10 angle=-20"],
    "a floating star of loads": ["New Load.star bus1=mid.1.2.3.4 kv=12.47 kw=90"],
    "a multiplier": ["New Load.held bus1=mid kv=12.47 kw=300 status=fixed", "Set LoadMult=1.4"],
    "an open delta of loads": ["New Load.two bus1=far phases=2 conn=delta kv=12.47 kw=200"],
}


def agrees(case):
    row = pydsse.validate(case).iloc[0]
    assert row["status"] == "agrees" and row["voltage_gap_pu"] < 1e-7, row


@pytest.mark.parametrize("name", TRANSFORMERS)
def test_each_usual_transformer_agrees_with_opendss(tmp_path, name):
    agrees(script(tmp_path, *TRANSFORMERS[name], *LOW_LOADS))


@pytest.mark.parametrize("name", EQUIPMENT)
def test_other_equipment_agrees_with_opendss(tmp_path, name):
    agrees(script(tmp_path, FAR, FAR_LOAD, *EQUIPMENT[name]))


@pytest.mark.parametrize("pu", [0.4, 0.8, 1.0, 1.15])
def test_every_load_model_agrees_with_opendss_within_and_beyond_its_limits(tmp_path, pu):
    shapes = "cvrwatts=0.7 cvrvars=2.5 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.45]"
    loads = [
        f"New Load.m{model} bus1=mid kv=12.47 kw=200 kvar=90 model={model} {shapes}"
        for model in range(1, 9)
    ]
    agrees(script(tmp_path, *loads, pu=pu))


@pytest.mark.parametrize("seed", range(6))
def test_random_feeders_agree_with_opendss_at_every_tick(tmp_path, seed):
    path = random_feeder(tmp_path, seed)
    assert gap(pydsse.power_flow(path), solved(path)) < 1e-8
    settings = {
        "duration_s": 0.2,
        "source_sd": 0.02,
        "theta": 50,
        "world": {"impedance_error": 0.1},
    }
    run = pydsse.simulate(path, **settings).run
    assert run["truth_engine"] == "opendss" and 0 < run["max_pf_deviation_pu"] < 1e-7


def test_a_blown_fuse_leaves_its_phase_out(tmp_path):
    loads = [f"New Load.p{n} bus1=far.{n} phases=1 kv=7.2 kw=300" for n in (1, 2, 3)]
    path = script(tmp_path, FAR, *loads, "Open Line.far 1 2")
    with pytest.warns(pydsse.PydsseWarning, match="Without supply and left out: node far.2"):
        table = pydsse.power_flow(path)
    assert table.loc[table["bus"] == "far", "phase"].tolist() == ["a", "c"]
    assert gap(table, solved(path)) < 1e-5  # the dead wire's charging is left out too


def test_regulators_stay_where_opendss_leaves_them():
    with pytest.warns(pydsse.PydsseWarning, match="controls stay|keep the power"):
        table = pydsse.power_flow(VILLAGE)
    circuit = solved(VILLAGE)
    assert gap(table, circuit) < 1e-8
    circuit.SetActiveBus("mill")
    _, positive, negative = circuit.ActiveBus.SeqVoltages
    unbalance = table.set_index("bus")["unbalance_pct"]
    assert unbalance["mill"].tolist() == pytest.approx([100 * negative / positive] * 3, rel=1e-5)
    assert unbalance[["farm", "hill", "cottage"]].isna().all()


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["New GICLine.g bus1=mid bus2=far"], "gicline.g is of a class"),
        (["New Load.part bus1=mid kv=12.47 kw=9", "Open Load.part 1 2"], "load.part is open on"),
        (["New Isource.i bus1=isle amps=9", "New Load.l bus1=isle model=2"], "isource.i feeds a"),
        (["New Line.x bus1=mid bus2=far linecode=nothing"], "(?i)could not run.*nothing"),
        (["Redirect Missing.dss"], "line 8 of .*there is no file .*Missing.dss"),
        (["New Load.huge bus1=mid kv=12.47 kw=9e5 vminpu=1e-3 vlowpu=1e-4"], "does not converge"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, lines, words):
    with pytest.raises(pydsse.InputError, match=words):
        load_case(script(tmp_path, *lines))


def test_a_script_needs_a_circuit(tmp_path):
    (tmp_path / "codes.dss").write_text("! nothing\n")
    with pytest.raises(pydsse.InputError, match="master file"):
        load_case(tmp_path / "codes.dss")


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "dss", None)
    code, _, errors = cli("powerflow", VILLAGE)
    assert code == 2 and "pip install dss-python" in " ".join(errors.split())


def test_a_script_in_any_folder_leaves_no_trace(tmp_path):
    folder = tmp_path / "Büro (2026) 'new'"
    folder.mkdir()
    (folder / "more.dss").write_text(f"{FAR}\n{FAR_LOAD}\n")
    path, here = script(folder, "Redirect more.dss"), Path.cwd()
    path.write_text(path.read_text() + "Solve\nShow Voltages\nExport Powers\n")
    before = sorted(here.iterdir())
    assert len(load_case(path).circuit.loads) == 3
    assert Path.cwd() == here and sorted(here.iterdir()) == before
    assert sorted(each.name for each in folder.iterdir()) == ["feeder.dss", "more.dss"]


def test_matpowers_three_phase_cases_agree_with_run_pf(octave):
    table = pydsse.validate("case8_unbalanced", "t_case3p_a", "t_case24_ieee_rts_3p")
    assert (table["status"] == "agrees").all() and table["voltage_gap_pu"].max() < 1e-10
    with pytest.raises(pydsse.InputError, match="has buslink"):
        load_case("t_case3p_b", octave)


def test_matpower_gives_the_truth_of_a_three_phase_study(octave):
    case = load_case("case8_unbalanced", octave)
    causes = [
        {"cause": cause, "time_s": 0.1}
        for cause in ("switch", "tap", "impedance", "injection", "phase")
    ]
    for engine, settings in (("matpower", {"incidents": causes}), ("runpf", {"duration_s": 0.04})):
        run = pydsse.simulate(
            case, **{"truth": engine, "source_sd": 0.01, "duration_s": 0.3} | settings
        ).run
        assert run["matpower_solves"] == run["ticks"] and 0 < run["max_pf_deviation_pu"] < 1e-9
    with pytest.raises(pydsse.InputError, match="opendss cannot solve case8_unbalanced"):
        quick_study(case=case, truth="opendss")


def test_a_three_phase_case_is_checked_and_edited_as_a_dictionary(octave):
    mpc = load_case("case8_unbalanced", octave).to_dict()
    heavier = mpc | {"load3p": mpc["load3p"] * [1, 1, 1, 2, 2, 2, 1, 1, 1]}
    loads = [build_network(load_case(each)).load for each in (mpc, heavier)]
    assert loads[0].real.sum() == pytest.approx(2.22) and np.allclose(loads[1], 2 * loads[0])
    mpc["line3p"][0, 4], mpc["load3p"][1, 1] = 9, 77
    with pytest.raises(
        pydsse.InputError, match=r"(?s)load3p row 2: its bus.*line3p row 1: its line"
    ):
        load_case(mpc)


@pytest.mark.parametrize("first", ["import dss", "pass"])
def test_opendss_keeps_the_folder_and_survives_a_changed_environment(tmp_path, first):
    """New variables move the environment, whose old address a new thread in OpenDSS would read."""
    code = f"""
import os, pydsse
os.environ["FIRST"] = "1"
{first}
os.chdir({str(tmp_path)!r})
for number in range(3):
    os.environ.update({{f"MORE_{{number}}_{{n}}": n * "x" for n in range(300)}})
    pydsse.simulate({str(VILLAGE)!r}, duration_s=0.1, scada_period_s=0.05)
print(os.getcwd())
import dss
dss.DSS.NewContext()
"""
    assert tmp_path.samefile(
        subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    )
