"""Loading cases from wherever users keep them."""

import numpy as np
import pytest
from scipy.io import savemat

import pydsse
from pydsse.io.cases.loading import load_case
from tests.helpers import mpc

MATRICES = """
{0}baseMVA = 1;
{0}bus = [1 3 0 0 0 0 1 1 0 10 1 1.1 0.9; 2 1 {1} 0 0 0 1 1 0 10 1 1.1 0.9];  % Müller's feeder
{0}gen = [1 0 0 9 -9 1 1 1 9 0{2}];
{0}branch = [1 2 0.01 0.02 0 0 0 0 0 0 1{3}];
{0}bus(:, 3) = {0}bus(:, 3) / 1e3;
"""


def version_2(kw):
    return "function mpc = x\nmpc.version = '2';" + MATRICES.format(
        "mpc.", kw, " 0" * 11, " -360 360"
    )


def test_an_awkward_path_and_an_edited_file(octave, tmp_path):
    path = tmp_path / 'Zoë\'s "feeders" $1; disp(1)' / "my feeder (é).m"
    path.parent.mkdir()
    for kw in (100, 200):
        path.write_text(version_2(kw), "utf-8")
        assert load_case(path, octave).bus[1, 2] == pytest.approx(kw / 1e3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_in_any_encoding(octave, tmp_path, encoding):
    (tmp_path / "a.m").write_bytes(version_2("\xa050").replace("\n", "\r\n").encode(encoding))
    assert load_case(tmp_path / "a.m", octave).bus[1, 2] == pytest.approx(0.05)


def test_format_version_1(octave, tmp_path):
    text = "function [baseMVA, bus, gen, branch] = old" + MATRICES.format("", 70, "", "")
    (tmp_path / "old.m").write_text(text, "utf-8")
    assert load_case(tmp_path / "old.m", octave).bus[1, 2] == pytest.approx(0.07)


def test_a_case_finds_the_files_beside_it(octave, tmp_path):
    (tmp_path / "kw.txt").write_text("80")
    own = "load(fullfile(fileparts(mfilename('fullpath')),'kw.txt'))+load('kw.txt')"
    (tmp_path / "a.m").write_text(version_2(own), "utf-8")
    assert load_case(tmp_path / "a.m", octave).bus[1, 2] == pytest.approx(0.16)


@pytest.mark.parametrize("as_struct", [True, False])
def test_mat_files_need_no_octave(no_octave, tmp_path, as_struct):
    case = mpc([0, 0.3], [(1, 2, 0.01, 0.02)])
    savemat(tmp_path / "a.mat", {"mpc": case} if as_struct else case)
    np.testing.assert_array_equal(load_case(tmp_path / "a.mat").branch, case["branch"])


def test_a_users_file_wins_over_a_bundled_case(octave, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case33bw.m").write_text(version_2(10), "utf-8")
    assert len(load_case("case33bw", octave).bus) == 2


def test_a_broken_file_is_named(octave, tmp_path):
    (tmp_path / "bad.m").write_text("function mpc = bad\nmpc.bus = [1 2;\n3];")
    with pytest.raises(pydsse.InputError, match=r"(?s)bad\.m.*dimensions mismatch"):
        load_case(tmp_path / "bad.m", octave)


def test_the_example_cases(network_of):
    meshed, solar = network_of("case33bw_meshed"), network_of("case33bw_solar")
    assert meshed.closed.tolist() == [True] * 37
    assert solar.load.real.sum() < 0 and pydsse.power_flow(solar.case)["vm_pu"].max() > 1.01


def test_all_faults_of_a_case_are_reported_at_once():
    case = mpc([0, 0.1, 0.1], [(1, 2, 0, 0), (2, 9, 0.1, 0.1)])
    case["bus"][2, 2] = np.nan
    with pytest.raises(pydsse.InputError) as error:
        pydsse.load_case(case)
    for part in ("bus row 3: a value is NaN", "branch row 2: one of", "branch row 1: r and x"):
        assert part in str(error.value)


def test_a_dead_island_and_an_unknown_name_and_a_huge_case():
    with pytest.raises(pydsse.InputError, match="bus 3 has no path"):
        pydsse.power_flow(mpc([0, 0.1, 0.1], [(1, 2, 0.1, 0.1)]))
    with pytest.raises(pydsse.InputError, match="Did you mean 'case33bw'"):
        pydsse.load_case("case33wb")
    with pytest.raises(pydsse.InputError, match="the limit is 100,000"):
        pydsse.load_case(mpc([0, 1], [(1, 2, 1, 1)]) | {"bus": np.ones((100_001, 13))})


def test_the_callers_matrices_stay_untouched():
    case = mpc([0, 0.3], [(1, 2, 0.01, 0.02)])
    loaded = pydsse.load_case(case)
    np.testing.assert_equal(case, mpc([0, 0.3], [(1, 2, 0.01, 0.02)]))
    case["bus"][1, 2] = 9
    assert loaded.bus[1, 2] == 0.3
