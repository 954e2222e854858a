"""OpenDSS scripts as people write them: each agrees with OpenDSS, or is refused by its cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.opendss import cases
from tests.circuits import random_circuit
from tests.scripts import (
    VILLAGE,
    ends,
    gap,
    noiseless_error,
    phase_readings,
    power_rows,
    script,
    solved,
)

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
FAR = "New Line.far bus1=mid bus2=far linecode=wire length=3 units=km"
LOAD = "New Load.far bus1=far kv=12.47 kw=900 pf=0.9"
STEP_DOWN = "conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4"
LOW = [f"New Transformer.t buses=[mid low] {STEP_DOWN}", "New Load.low bus1=low kv=0.48 kw=250"]
TIE = [FAR, LOAD, "New Line.tie bus1=grid bus2=far linecode=wire length=1 units=km"]
SWITCH = [*TIE, "New SwtControl.tie switchedobj=Line.tie switchedterm=1 action=c"]


def ending(path, *lines):
    path.write_text(path.read_text() + "\n".join([*lines, ""]))
    return path


def lowest(case):
    return pydsse.power_flow(case)["vm_pu"].min()


@pytest.mark.parametrize("seed", range(40))
def test_random_circuits_agree_with_opendss(tmp_path, seed):
    row = pydsse.validate(random_circuit(tmp_path, seed)).iloc[0]
    assert row["status"] == "agrees" and row["voltage_gap_pu"] < 1e-6


def test_a_wrong_model_is_refused_by_the_element_that_differs(tmp_path, monkeypatch, cli):
    right = cases.primitives

    def wrong(raw, nodes):
        return right(raw._replace(matrix=raw.matrix * (1 + (raw.name == "line.far") / 9)), nodes)

    monkeypatch.setattr(cases, "primitives", wrong)
    code, _, errors = cli("estimate", script(tmp_path, FAR, LOAD, *LOW), "readings.csv")
    assert code == 2 and "differ most in line.far" in " ".join(errors.split())


@pytest.mark.parametrize("terminal", ["1", "2", "2 2"])
def test_an_open_transformer_keeps_its_core_and_carries_no_load(tmp_path, terminal):
    spare = f"New Transformer.spare buses=[mid low] {STEP_DOWN} %imag=4 %noloadloss=1"
    path = ending(script(tmp_path, *LOW, spare), f"Open Transformer.spare {terminal}")
    assert gap(pydsse.power_flow(path), solved(path)) < 1e-8


def test_a_positive_sequence_model_has_the_powers_of_one_phase(tmp_path):
    (path := tmp_path / "one.dss").write_text(
        "New Circuit.one phases=1 basekv=7.2 bus1=grid\nSet CktModel=Positive\n"
        "New Line.l phases=1 bus1=grid bus2=far r1=0.4 x1=0.5 length=3\n"
        "New Load.l phases=1 bus1=far kv=7.2 kw=700\n"
        "New Generator.g phases=1 bus1=far kv=7.2 kw=600 pf=1\n"
        "Set VoltageBases=[12.47]\nCalcV\n"
    )
    with pytest.warns(pydsse.PydsseWarning, match="positive-sequence"):
        assert gap(pydsse.power_flow(path), solved(path)) < 1e-8


@pytest.mark.parametrize("mode", [[], ["Set Mode=Daily Number=1"]])
def test_a_switch_stays_as_its_control_left_it(tmp_path, mode):
    """Also in a study, and in the script that `calibrate` writes."""
    radial = lowest(script(tmp_path, *TIE, "Open Line.tie 1"))
    assert lowest(script(tmp_path, *TIE)) > radial + 0.005
    path = ending(script(tmp_path, *SWITCH), *mode, "Edit SwtControl.tie action=o", "Solve")
    assert lowest(path) == pytest.approx(radial, abs=1e-5)
    data = pydsse.simulate(path, duration_s=0.5, scada_period_s=0.1)
    assert data.truth["vm_pu"].min() == pytest.approx(radial, abs=0.002)
    pydsse.calibrate(path, data.readings, out=tmp_path / "mended.dss")
    assert lowest(tmp_path / "mended.dss") == pytest.approx(radial, abs=1e-5)


def test_a_source_of_another_frequency_is_refused(tmp_path):
    with pytest.raises(pydsse.InputError, match=r"frequency 50 Hz.*before `New Circuit`"):
        pydsse.load_case(script(tmp_path, FAR, LOAD, "Set DefaultBaseFrequency=50", "Solve"))


def test_missing_base_voltages_are_derived_and_odd_ones_draw_a_warning(tmp_path):
    expected = pydsse.power_flow(script(tmp_path, *LOW))
    with pytest.warns(pydsse.PydsseWarning, match="derived from the ratings"):
        derived = pydsse.power_flow(script(tmp_path, *LOW, bases=""))
    np.testing.assert_allclose(derived["vm_pu"], expected["vm_pu"], atol=1e-9)
    with pytest.warns(
        pydsse.PydsseWarning, match="base voltages and the ratings differ at bus low"
    ):
        pydsse.load_case(script(tmp_path, *LOW, bases="12.47 0.6"))


def test_elements_of_one_name(tmp_path):
    once, twice = (lowest(script(tmp_path, FAR, LOAD.replace("900", kw))) for kw in ("900", "1800"))
    with pytest.warns(pydsse.PydsseWarning, match="defined again.*line 1"):
        assert lowest(script(tmp_path, FAR, LOAD, LOAD)) == pytest.approx(once)
    both = script(tmp_path, "Set AllowDuplicates=yes", FAR, LOAD, LOAD)
    assert lowest(both) == pytest.approx(twice)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["Master.DSS", "Master.txt"])
def test_a_script_as_windows_saves_it(tmp_path, encoding, name):
    plain = script(tmp_path, FAR, LOAD)
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts/Lines.dss").write_text(f"! 20 °C\r\n{FAR}\r\n", encoding)
    text = plain.read_text().replace(FAR, r"Redirect parts\LINES.dss // Müller").lstrip()
    (tmp_path / name).write_text(text.replace("\n", "\r\n"), encoding)
    assert lowest(tmp_path / name) == lowest(plain)


def test_a_script_that_compiles_another_overwrites_no_export(tmp_path):
    script(tmp_path, FAR, LOAD)
    (kept := tmp_path / "test_EXP_VOLTAGES.csv").write_text("mine")
    (tmp_path / "run.dss").write_text("Compile feeder.dss\nSolve\nExport Voltages\nsh v\nSave\n")
    pydsse.load_case(tmp_path / "run.dss")
    assert kept.read_text() == "mine" and len([*tmp_path.iterdir()]) == 3


def test_the_users_own_opendss_keeps_its_flags_and_its_circuit():
    code = f"""
import dss, pydsse
own = dss.DSS
own.Text.Command = "new circuit.mine"
own.AdvancedTypes = own.AllowEditor = own.AllowChangeDir = True
pydsse.simulate({str(VILLAGE)!r}, duration_s=0.1, scada_period_s=0.05)
print(own.AdvancedTypes, own.AllowEditor, own.AllowChangeDir, own.ActiveCircuit.Name)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["True", "True", "True", "mine"]


def test_a_load_without_a_size_takes_what_a_total_leaves_over(tmp_path):
    near = "New Load.near bus1=mid kv=12.47 kw=400"
    circuit = solved(script(tmp_path, near, FAR, LOAD))
    rows = [row for row in phase_readings(circuit) if row["bus"] != "far"]
    for bus, phase, kva, _ in ends(circuit, "Line.first")[:3]:
        rows += power_rows("flow", bus, phase, kva, "mid")
    blank = script(tmp_path, near, FAR, "New Load.far bus1=far kv=12.47 kw=0 kvar=0")
    assert gap(pydsse.estimate(blank, pd.DataFrame(rows)).states, circuit) < 1e-7


ONE = "phases=1 kvs=[7.2 0.48] kvas=[200 200] xhl=4"
ODD = {
    "an open delta": [
        f"New Transformer.a {ONE} buses=[mid.1 low.1.2]",
        f"New Transformer.b {ONE} buses=[mid.2 low.2.3]",
        "New Load.low bus1=low conn=delta kv=0.48 kw=150",
    ],
    "a space in a name": [FAR, LOAD.replace("Load.far", '"Load.house 1"')],
    "wye PV on a delta": [
        "New Transformer.t buses=[mid low] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4",
        "New PVSystem.roof bus1=low kv=0.48 kva=100 pmpp=100",
    ],
    "a neutral on node 2": [
        "New Transformer.t phases=1 buses=[mid.1.2 low.1.2] kvs=[12.47 0.277] kvas=[50 50] xhl=3",
        "New Reactor.earth phases=1 bus1=low.2 r=5 x=0",
        "New Line.s phases=2 bus1=low.1.2 bus2=home.1.2 r1=0.5 r0=0.5 x1=0.1 x0=0.1 length=0.1",
        "New Load.home phases=1 bus1=home.1.2 kv=0.277 kw=8",
    ],
}


@pytest.mark.parametrize("name", ODD)
def test_our_own_readings_of_an_odd_circuit_give_its_state(tmp_path, name):
    assert noiseless_error(script(tmp_path, *ODD[name])) < 1e-6


GROWING = [FAR, LOAD, "New Load.fixed bus1=mid kv=12.47 kw=500 model=6"]
SHAPE = "New GrowthShape.g npts=2 year=[2 5] mult=[1.1 1.02]"
ISLAND = [*LOW, "New Load.one phases=1 bus1=low.1 kv=0.277 kw=30"]
#: In wye, whether OpenDSS solves it depends on the circuits that it has run before.
FORMING = "bus1=low conn=delta kv=0.48 kva=800 controlmode=gfm"
BOOSTER = [
    "New Reactor.in phases=1 bus1=mid.1 bus2=box.2 r=0 x=0.001",
    "New Transformer.t phases=1 buses=[box.2.0 box.1.2] kvs=[7.2 0.36] kvas=[300 300] xhl=1",
    "New Reactor.out phases=1 bus1=box.1 bus2=far.1 r=0 x=0.001",
    "New Load.far phases=1 bus1=far.1 kv=7.2 kw=300",
]
#: The elements of a script, and the commands at its end.
SAID_OTHERWISE = {
    "a rate of growth": (GROWING, ["Set %Growth=6 Year=5"]),
    "a shape of growth": ([*GROWING, SHAPE, "Load.far.growth=g"], ["Set Year=8"]),
    "loads as admittances": (
        [FAR, LOAD, "New Generator.g bus1=far kv=12.47 kw=200"],
        ["Set LoadModel=Admittance"],
    ),
    "a battery that forms a grid": (
        [*ISLAND, f"New Storage.s {FORMING} kwrated=800 kwhrated=900 state=discharging"],
        ["Open Transformer.t 1"],
    ),
    "PV that forms a grid": (
        [*ISLAND, f"New PVSystem.s {FORMING} pmpp=800"],
        ["Open Transformer.t 1"],
    ),
    "reports at each step": (
        [FAR, LOAD, "New EnergyMeter.m Line.first"],
        ["Set DataPath=. DemandInterval=Yes"],
    ),
    "a booster within one bus": (BOOSTER, []),
}


@pytest.mark.parametrize("name", SAID_OTHERWISE)
def test_every_node_that_opendss_supplies_has_its_voltage(tmp_path, name):
    elements, commands = SAID_OTHERWISE[name]
    path = ending(script(tmp_path, *elements), *commands)
    ours, theirs = pydsse.power_flow(path), solved(path)
    assert len(ours) == len(theirs.AllNodeNames) and gap(ours, theirs) < 1e-7
    assert noiseless_error(path) < 1e-6


def test_a_load_that_leaves_no_steady_solution_is_named(tmp_path):
    delta = LOW[0].replace("delta wye", "delta delta")
    lone = "New Load.lone phases=1 bus1=low.1 kv=0.277 kw=20"
    with pytest.raises(pydsse.InputError, match=r"currents agree, but load\.lone has only"):
        pydsse.load_case(script(tmp_path, delta, f"{LOW[1]} conn=delta", lone))


def test_a_part_without_supply_does_not_disturb_a_simulation(tmp_path):
    apart = ["New PVSystem.p bus1=roof kv=0.48", "New Line.bare bus1=x bus2=y c1=0 c0=0"]
    assert noiseless_error(script(tmp_path, FAR, LOAD, *apart, "New Load.y bus1=y")) < 1e-6


def test_a_load_on_a_phase_that_its_bus_lacks_draws_nothing(tmp_path):
    spur = "New Line.spur phases=1 bus1=mid.1 bus2=end.1"
    path = script(tmp_path, FAR, LOAD, spur, "New Load.end phases=1 bus1=end.1.2 kv=12.47 kw=300")
    with pytest.warns(pydsse.PydsseWarning, match="draw nothing.*load.end"):
        assert gap(pydsse.power_flow(path), solved(path)) < 1e-8


@pytest.mark.parametrize(
    "commands",
    [
        ["Var @part=more", "Redirect @part.dss"],
        ["Redirect Joe's(2).dss"],
        ["Redirect more.dss", "BusCoords lost.csv", "RelCalc"],
        ["Clone 1", "Load.far.kw=1", "Set ActiveActor=* Parallel=Yes", "Redirect more", "SolveAll"],
        ["New LoadShape.s npts=2 mult=[1 2]", "New VCCS.v bus1=far prated=1e-6", "Redirect more"],
    ],
)
def test_commands_around_a_circuit_leave_it_as_it_is(tmp_path, commands):
    for name in ("more.dss", "Joe's(2).dss"):
        (tmp_path / name).write_text(LOAD.replace("far ", "more ", 1))
    expected = lowest(script(tmp_path, FAR, LOAD.replace("900", "1800")))
    assert lowest(ending(script(tmp_path, FAR, LOAD), *commands)) == pytest.approx(expected)


def test_a_simulation_without_any_solution_is_an_error(tmp_path):
    path = script(tmp_path, FAR, f"{LOAD} vminpu=1e-3 vlowpu=1e-4")
    with pytest.raises(pydsse.PydsseError, match="no solution"):
        pydsse.simulate(
            path, duration_s=0.1, load_model=lambda time, mean: 900 * mean + 0 * time[:, None]
        )
