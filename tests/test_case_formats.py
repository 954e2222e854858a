"""Cases in further formats, the names of buses, and the check against MATPOWER on loading."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.io.cases import loading
from pydsse.matpower.locate import find_matpower
from tests.helpers import needs_pandapower

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
NAMED = """function mpc = named
mpc.version = '2'; mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 4 1 2 1 0 0 1 1 0 11 1 1.1 0.9
           7 1 1 0.5 0 0 1 1 0 11 1 1.1 0.99];
mpc.gen = [1 0 0 9 -9 1 10 1 9 0];
mpc.branch = [1 4 0.02 0.04 0 0 0 0 0 0 1; 4 7 0.03 0.03 0 0 0 0 0 0 1];
mpc.bus_name = {'Grid 11 kV'; 'Mühle <b>'; '=Farm'};
"""


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("feeder.glm", "object node {}", "GridLAB-D model.*Convert it to OpenDSS"),
        ("EQ.xml", "<rdf:RDF/>", "CGMES model.*from_cim"),
        ("input.json", json.dumps({"node": [{"u_rated": 1}]}), "power-grid-model file"),
        ("other.json", "{}", "no case that is known"),
        ("notes.txt", "Dear all", "no case that is known"),
        ("net.json", '{"_module": "pandapower.auxiliary", ', "pandapower could not load"),
    ],
)
def test_another_format_is_named_with_the_way_to_convert_it(tmp_path, name, content, words):
    if name == "net.json":
        needs_pandapower()
    (tmp_path / name).write_text(content)
    with pytest.raises(pydsse.InputError, match=words):
        pydsse.load_case(tmp_path / name)


def test_a_psse_file_is_read_by_matpower(octave, tmp_path):
    shutil.copy(find_matpower() / "lib/t/t_case9_save2psse.raw", path := tmp_path / "grid.RAW")
    assert pydsse.validate(path)["status"].item() == "agrees"
    path.write_text("0, 100\nnothing more\n")
    with pytest.raises(pydsse.InputError, match=r"grid\.RAW"):
        loading.load_case(path, octave)


@pytest.fixture
def named(octave, tmp_path):
    (path := tmp_path / "named.m").write_text(NAMED, "utf-8")
    return path


def test_bus_names_label_the_results_and_serve_in_readings(named, octave, cli, tmp_path):
    case = loading.load_case(named, octave)
    rows = [("vm", "grid 11 KV", 1), ("p_inj", "Mühle <b>", -2), ("q_inj", 4, -1)]
    rows += [("p_inj", "=Farm", -1), ("q_inj", "7", -0.5)]
    readings = pd.DataFrame(rows, columns=["kind", "bus", "value"]).assign(sigma=1e-3)
    result = pydsse.estimate(case, readings, out=tmp_path / "out")
    np.testing.assert_allclose(result.states["vm_pu"], pydsse.power_flow(case)["vm_pu"])
    assert result.states["bus_name"].tolist() == ["Grid 11 kV", "Mühle <b>", "=Farm"]
    assert result.flows["to_bus_name"].tolist() == ["Mühle <b>", "=Farm"]
    assert ",'=Farm" in (tmp_path / "out/states.csv").read_text("utf-8")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "7 (=Farm)" in page and "Mühle <b>" not in page
    with pytest.raises(pydsse.InputError, match=r"unknown bus farm.*=farm"):
        pydsse.estimate(case, readings.replace("=Farm", "Farm"))
    twins = case.to_dict() | {"bus_name": ["Grid 11 kV", "=Farm", "=Farm"]}
    with pytest.raises(pydsse.InputError, match="several buses have the name"):
        pydsse.estimate(twins, readings.drop(1))


def test_a_users_file_is_held_against_runpf(named, octave, monkeypatch):
    right = loading.any_case_from_dict

    def wrong(mpc, name):
        theirs = loading.run_power_flow(octave, loading.build_network(right(mpc, name)))
        monkeypatch.setattr(loading, "run_power_flow", lambda *_: theirs)
        mpc["branch"][1, 2] *= 1.2
        return right(mpc, name)

    monkeypatch.setattr(loading, "any_case_from_dict", wrong)
    with pytest.raises(pydsse.InputError, match=r"from MATPOWER's.*most in branch 2"):
        loading.load_case(named, octave)


def test_a_three_phase_pv_bus_without_a_generator_is_a_load_bus(octave):
    mpc = loading.load_case("case8_unbalanced", octave).to_dict()
    expected = pydsse.power_flow(mpc)
    mpc["bus3p"][3, 1] = 2
    pd.testing.assert_frame_equal(pydsse.power_flow(mpc), expected)
    assert pydsse.validate(mpc)["status"].item() == "agrees"
