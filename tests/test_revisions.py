"""Times that are estimated again: their estimates are replaced, and their events taken back."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pydsse
from pydsse.grid.build import build_network
from pydsse.metering.holding import Reports
from pydsse.methods import METHODS
from pydsse.recorded.receiver import Receiver
from pydsse.recorded.stream import Stream
from pydsse.settings.schema import EstimatorSettings
from tests.helpers import changed, recording
from tests.test_events import CASE, METERS, TRANSFERRED, flow_2_3

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")


def named(table):
    return table.assign(
        meter=table["kind"]
        + table["bus"].astype(str)
        + "/"
        + table["to_bus"].astype("string").fillna("")
    )


def consumed(updates):
    """The table that a consumer keeps, who replaces each row by the next of its number."""
    told = pd.concat([each.events for each in updates]).drop_duplicates("event", keep="last")
    return told.sort_values("event", ignore_index=True)


def test_an_event_that_more_readings_of_its_time_refute_is_withdrawn(tmp_path):
    """Two loads read zero, which looks like a dead lateral until its voltage comes in."""
    idle = changed(CASE, "bus", [[6], [7]], [2, 3], 0)
    table = named(recording(CASE, METERS, [(5, idle)], count=8)[0])
    is_late = table.eval("time == 10 and kind == 'vm' and bus == 8")
    live = pydsse.Estimator(CASE, table.drop_duplicates("meter"))
    first = live.update(table[(table["time"] <= 10) & ~is_late])
    assert first.events[["cause", "unit"]].to_numpy().tolist() == [["switch", "open"]]
    live.save(tmp_path / "live.npz")
    live = pydsse.Estimator.load(tmp_path / "live.npz")
    second = live.update(table[is_late])
    assert second.revised and second.states["energised"].all() and live.events.empty
    assert second.states["time"].tolist() == [10] * 8
    (row,) = second.events.to_dict("records")
    assert (row["event"], row["action"], row["end"]) == (1, "withdrawn", row["start"])
    assert live.update(table[table["time"] > 10]).events.empty


@pytest.fixture(scope="module")
def eventful():
    dead = changed(CASE, "bus", [[6], [7]], [2, 3], 0)
    table, _ = recording(
        CASE, METERS, [(2, dead), (3, CASE), (4, TRANSFERRED), (7, CASE)], count=14
    )
    table.loc[flow_2_3(table, 16, 20), "value"] *= 1.2
    return named(table), pydsse.estimate(CASE, named(table))


@settings(max_examples=8)
@given(seed=st.integers(0, 1_000))
def test_a_consumer_has_the_open_events_however_each_time_is_cut(eventful, seed):
    (table, whole), random = eventful, np.random.default_rng(seed)
    live, updates = pydsse.Estimator(CASE, table.drop_duplicates("meter")), []
    for _, rows in table.groupby("time"):
        is_late = random.random(len(rows)) < np.where(rows["kind"] == "vm", 0.7, 0.1)
        for part in (rows[~is_late], rows[is_late]):
            updates.append(live.update(part))
            still_open = consumed(updates).query("end != end").reset_index(drop=True)
            pd.testing.assert_frame_equal(still_open, live.events, check_dtype=False)
    standing = consumed(updates).query("action != 'withdrawn'")
    assert whole.events["cause"].tolist() == ["switch", "switch", "bias"]
    pd.testing.assert_frame_equal(standing, whole.events, check_dtype=False)


def test_a_stream_can_go_back_over_many_times():
    """Readings with a biased meter are replaced by good ones, after their event was told."""
    network, count = build_network(pydsse.load_case(CASE)), len(METERS)
    table, times = recording(CASE, METERS, count=12)[0], 2.0 * np.arange(12)
    sampled, meter = table["time"].to_numpy(), np.tile(np.arange(count), 12)
    good = Reports(sampled, sampled, meter, table["value"].to_numpy(), table["sigma"].to_numpy())
    bad, early = good.copy(), sampled < 10
    bad.value[flow_2_3(table, 10).to_numpy(dtype=bool)] *= 1.2
    stream = Stream(network, METERS, good.sigma[:count], METHODS["tracking"], EstimatorSettings())
    revised, straight = Receiver(), Receiver()
    then = stream.update(stream.initial_state(), good[early], times[:5], revised)
    now = stream.update(then, bad[~early], times[5:], revised)
    assert [event.fault.cause for event in revised.events] == ["bias"]
    stream.back_to(then.after, now.after, revised)
    stream.update(then, good[~early], times[5:], revised)
    stream.update(stream.initial_state(), good, times, straight)
    one, other = (
        np.vstack([c.diagnosis.estimate.voltage for c in r.held]) for r in (revised, straight)
    )
    assert not revised.events and len(one) == 12
    np.testing.assert_allclose(one, other, rtol=0, atol=1e-9, equal_nan=False)
