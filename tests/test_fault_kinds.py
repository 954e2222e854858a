"""The records of the kinds of fault, and what a new kind, a device and a bus's name need."""

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.faults.branches import BranchParameter
from pydsse.faults.kind import Fault
from pydsse.faults.meters import MeterFault
from pydsse.faults.registry import KINDS, kind_of
from pydsse.faults.rewiring import beside
from pydsse.grid import case as mp
from pydsse.io.meters.meter_list import read_meter_list
from pydsse.metering.meters import POWERS
from pydsse.report.event_text import event_sentences
from tests.helpers import EXAMPLES, changed, recording
from tests.test_events import CASE, METERS, assert_within_bars, causes, flow_2_3

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")


def test_the_kinds_keep_the_numbers_that_saved_files_hold():
    released = "spike gain offset erratic stuck reversed silent switch tap impedance resistance"
    released += " reactance conductance susceptance injection unexplained meterphase loadphase"
    released += " lateralphase shifted"
    assert [KINDS[number].name for number in range(20)] == released.split()


def test_the_kinds_of_one_cause_are_ranked_alike():
    assert all(kind.importance == kind_of(kind.cause).importance for kind in KINDS.values())


class Charging(BranchParameter):
    """A cause that the package lacks, in all that it takes: a line's charging is wrong."""

    cause, symbol, odds, scale = "charging", "b", 3.0, 1.0

    def screened_at(self, network, meters, snapshots):
        return network.case.branch[:, mp.BR_B] != 0

    def end_currents(self, network, branch, voltage):
        for side, nodes in enumerate((network.from_node, network.to_node)):
            yield (
                side,
                branch,
                0.5j * network.case.branch[branch, mp.BR_B] * voltage[:, nodes[branch]],
            )

    def mend(self, editor, fault):
        editor._branch[fault.which, mp.BR_B] *= 1 + fault.size

    def sentence(self, words):
        return f"The charging of {words.branch} is {words.amount('lower', 'higher')} than given"


def test_a_new_cause_of_the_network_needs_only_its_record_and_the_registry(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, 99, Charging(99))
    case = changed(CASE, "branch", 1, mp.BR_B, 0.05)
    table, truth = recording(case, METERS, [(0, changed(case, "branch", 1, mp.BR_B, 0.1))], count=8)
    result = pydsse.estimate(case, table, out=tmp_path / "out")
    assert causes(result.events) == [("charging", 2, 3)] and result.events["action"][0] == "mended"
    assert_within_bars(result, truth)
    assert "the charging of branch 2-3 is" in (tmp_path / "out/report.html").read_text("utf-8")
    assert pydsse.calibrate(case, table).case.branch[1, mp.BR_B] == pytest.approx(0.1, rel=0.02)


class Doubled(MeterFault):
    """One without a size to fit: a meter has been put on the other tap of its transformer."""

    cause, is_factor = "ratio", True

    def instead(self, which, sizes, scene):
        return Fault(self, which, 1.0) if scene.meters.kind[which] in POWERS else None

    def sentence(self, words):
        return f"{words.meter} has the wrong transformer ratio"


def test_a_new_cause_of_a_meter_needs_no_more(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, 99, Doubled(99))
    table, _ = recording(CASE, METERS, count=8)
    table.loc[flow_2_3(table, 4), "value"] *= 2
    table["meter"] = np.arange(len(table)) % len(METERS)
    live = pydsse.Estimator(CASE, table.drop_duplicates("meter"))
    live.update(table)
    live.save(tmp_path / "live.npz")
    events = pydsse.Estimator.load(tmp_path / "live.npz").events
    assert causes(events) == [("ratio", 2, 3)] and events["action"][0] == "left out"
    assert "has the wrong transformer ratio" in event_sentences(events, True, 1)[0]


def test_meters_are_of_the_device_that_they_name_or_else_of_their_place(feeder):
    rows = [
        ("a", 2, "RTU 1"),
        ("b", 3, "rtu\N{NO-BREAK SPACE} 1"),
        ("c", 3, ""),
        ("d", 3, None),
        ("e", 4, ""),
        ("f", 3, 7),
    ]
    table = pd.DataFrame(rows, columns=["meter", "bus", "Device"]).assign(kind="vm", sigma=0.01)
    meters = read_meter_list(table, feeder, None).located(feeder)[0]
    assert meters.devices(feeder).tolist() == [0, 0, 1, 1, 2, 3]
    at_one_bus = read_meter_list(table.assign(bus=3), feeder, None).located(feeder)[0]
    assert beside(feeder, at_one_bus, 0, same_phase=False).tolist() == [0, 1]


def test_a_device_that_spans_two_buses_has_one_wiring():
    """All its powers are on the next phase. That is one change, however many buses it reads."""
    village = EXAMPLES / "village.dss"
    table = pydsse.simulate(village, duration_s=8, truth="python").readings
    has_three = table.query("kind == 'p_flow'").groupby("bus")["phase"].nunique() == 3
    flows = table.groupby(["bus", "to_bus"])["phase"].transform("nunique") == 3
    buses = has_three.index[has_three][-2:]
    own = flows & table["bus"].isin(buses)
    table["device"] = np.where(own, "RTU", "")
    table.loc[own, "phase"] = table["phase"][own].map({"a": "b", "b": "c", "c": "a"})
    found = pydsse.calibrate(village, table)
    (change,) = found.changes.itertuples()
    assert (change.cause, change.kind, change.device) == ("phase", "device", "RTU")
    listed = found.meters[found.meters["device"] == "RTU"]
    assert set(listed["bus"]) == set(buses) and len(listed) == len(change.meter.split(", "))


def test_a_balanced_case_may_label_its_buses_by_name(tmp_path):
    """No reader gives such names yet, but nothing that comes after a reader may depend on that."""
    names = np.array(["head", "007", "mill", "farm", "end", "low", "mid", "tail"], dtype=object)

    class Named(pydsse.Case):
        bus_labels = names

    plain = pydsse.load_case(CASE)
    case = Named(*(getattr(plain, key) for key in ("name", "base_mva", "bus", "gen", "branch")))
    assert case.has_names and not case.is_opendss and case.to_dict().keys() == CASE.keys()
    table, _ = recording(CASE, METERS, [(3, changed(CASE, "branch", 7, 10, 1))], count=8)
    label = dict(enumerate(names, 1))
    by_name = table.assign(bus=table["bus"].map(label), to_bus=table["to_bus"].map(label))
    found, numbered = (
        pydsse.estimate(case, by_name, out=tmp_path / "out"),
        pydsse.estimate(CASE, table),
    )
    assert causes(found.events) == [("switch", "end", "tail")]
    expected = numbered.states.assign(bus=numbered.states["bus"].map(label))
    pd.testing.assert_frame_equal(found.states, expected, check_dtype=False)
