"""Placement, plans, schedules, held readings and observability."""

from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pydsse
from pydsse.grid.build import build_network
from pydsse.io.meters.plans import read_plan
from pydsse.metering.holding import Reports, hold
from pydsse.metering.meters import FLOWS, INJECTIONS, PMU, SCADA, Kind, Meters, branch_ends
from pydsse.metering.observability import Observability
from pydsse.metering.placement import Placement, place_pmus
from pydsse.metering.plans import PLANS, Plan
from pydsse.metering.schedule import Schedule
from tests.helpers import mpc, random_network, rows

NO_BUSES = np.zeros(0, dtype=int)


@pytest.mark.parametrize(("case", "count"), [("33bw", 11), ("14", 4), ("57", 17), ("118", 32)])
def test_the_fewest_pmus(network_of, case, count):
    network = network_of(f"case{case}")
    pmus = place_pmus(network)
    assert len(pmus) == count and network.adjacency.toarray()[pmus].any(axis=0).all()


@given(st.integers(0, 10**6))
def test_placement_against_trying_every_set(seed):
    network = random_network(seed)
    sees, (kept, barred) = network.adjacency.toarray(), network.bus_label[:2]
    sets = (list(s) for n in range(network.size) for s in combinations(range(network.size), n))
    valid = [s for s in sets if 0 in s and 1 not in s and sees[s].any(axis=0).all()]
    placement = Placement(network, [kept], [barred])
    placement.run()
    found = placement.nodes.tolist()
    assert found in valid
    assert (len(found), -sees[found].sum()) == min((len(s), -sees[s].sum()) for s in valid)


def test_impossible_placements_are_explained():
    with pytest.raises(pydsse.InputError, match="could see bus 18"):
        pydsse.place_pmus("case33bw", forbidden=[17, 18])
    with pytest.raises(pydsse.InputError, match="existing bus 99"):
        pydsse.place_pmus("case33bw", existing=[99])


def plan(network, name):
    return Plan(name, PLANS[name](network, place_pmus(network)))


def test_the_papers_plans_and_their_stagger(feeder):
    full, reduced = plan(feeder, "full"), plan(feeder, "reduced")
    assert (len(full.meters), len(reduced.meters)) == (195, 180)
    assert (full.meters.source == PMU).sum() == (reduced.meters.source == PMU).sum() == 23
    scada = full.meters.source == SCADA
    for period_s, gap in ((1, 1), (2, 3), (4, 7)):
        schedule = Schedule.of(full, period_s, 0)
        np.testing.assert_array_equal(schedule.offset[scada], gap * full.meters.node[scada])
        assert set(schedule.period[scada]) == {60 * period_s} and set(schedule.period[~scada]) == {
            1
        }
    crowded = Schedule.of(full, 0.25, 0).offset[scada]
    assert set(crowded) == set(range(15))


def test_jitter_dropouts_and_outages(feeder):
    outage = np.array([[0, 600, 1800]])
    schedule = Schedule.of(plan(feeder, "full"), 1, 0, 0.25, 0.5, 0.2, outage)
    tick, meter = schedule.samples(0, 6000)
    slow = schedule.period[meter] > 1
    assert slow.sum() / (172 * 100) == pytest.approx(0.8, abs=0.01)
    assert set((tick - schedule.offset[meter])[slow] % 60) == set(range(16))
    during = (tick >= 600) & (tick < 1800)
    assert set(meter[during]) == set(range(1, 195))
    assert tick[meter == 0].min() < 600 and tick[meter == 0].max() >= 1800
    assert (np.bincount(meter)[schedule.period == 1] == 6000).all()  # μPMUs lose nothing
    pieces = [schedule.samples(first, first + 250) for first in range(0, 6000, 250)]
    together = {pair for piece in pieces for pair in zip(*piece, strict=True)}
    assert together == set(zip(tick, meter, strict=True))


@given(st.integers(0, 10**6), st.integers(1, 19))
def test_holding_against_a_plain_search(seed, cut):
    random, times = np.random.default_rng(seed), np.arange(20.0)
    sampled, meter = random.uniform(0, 20, 30), random.integers(3, size=30)
    reports = Reports(
        sampled, sampled + random.exponential(2, 30), meter, random.random(30), np.ones(30)
    )
    early = sampled < cut
    kept, first = hold(Reports.before_any(3), reports[early], times[:cut])
    parts = first, hold(kept, reports[~early], times[cut:])[1]
    value, age = (np.vstack([getattr(part, name) for part in parts]) for name in ("value", "age"))
    for row, time in enumerate(times):
        for own in range(3):
            known = reports[(meter == own) & (reports.arrived <= time)]
            if len(known):
                assert value[row, own] == known.value[known.sampled.argmax()]
                assert age[row, own] == time - known.sampled.max()
            else:
                assert np.isnan(value[row, own])


def test_a_plan_file(feeder, tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text(
        "Kind;Bus;To Bus;Source;sigma;unit;period_s\nvm;1;;μPMU;;;\np_flow;2;1;;1,5;kW;0,5\n",
        "utf-8",
    )
    own = read_plan(str(path), feeder)
    assert own.meters.labels(feeder) == ["vm 1", "p_flow 2→1"]
    assert own.setting("sigma", 7).tolist() == pytest.approx([7, 1.5e-4])
    assert Schedule.of(own, 2, 0).period.tolist() == [1, 30]
    path.write_text("kind,bus,source,period_s\nvm,1,rtu,\nvm,99,,-1\n")
    with pytest.raises(
        pydsse.InputError, match=r"(?s)row 2: source.*row 3: period_s.*row 3: unknown bus"
    ):
        read_plan(str(path), feeder)


def rank(network, meters):
    """Of the classical model: the Laplacian's rows for P, with one angle fixed."""
    weight = np.random.default_rng(5).uniform(1, 2, len(network.from_node))
    flow = network.branch_matrix(weight, -weight).toarray()
    injection = network.branch_matrix(weight / weight, -weight / weight).toarray().T @ flow
    own = meters[meters.are(Kind.P_INJ, Kind.P_FLOW)]
    lines = [flow[k] if k >= 0 else injection[b] for b, k in zip(own.node, own.branch, strict=True)]
    return np.linalg.matrix_rank(np.reshape(lines, (-1, network.size))) if lines else 0


@given(st.integers(0, 10**6))
def test_observability_and_redundancy_against_ranks(seed):
    network, random = random_network(seed), np.random.default_rng(seed)
    bus, branch = branch_ends(network)
    ends, buses = random.random(len(bus)) < 0.3, np.flatnonzero(random.random(network.size) < 0.5)
    meters = Meters.at(FLOWS, bus[ends], SCADA, branch[ends]) + Meters.at(INJECTIONS, buses, SCADA)
    meters += Meters.at([Kind.VM], network.ref, SCADA)
    analysis, own = Observability(network, meters, NO_BUSES), rank(network, meters)
    lacking = network.size - 1 - own
    assert analysis.unobservable().any() == (lacking > 0)
    if lacking:
        added = analysis.restoring_meters()
        assert len(added) == 2 * lacking
        assert not Observability(network, meters + added, NO_BUSES).unobservable().any()
        assert len(set(analysis.islands())) > 1
        with patch("pydsse.metering.observability._FEW_CANDIDATES", 0):  # as on a large network
            added = analysis.restoring_meters()
        assert len(added) == 2 * lacking
        assert not Observability(network, meters + added, NO_BUSES).unobservable().any()

    def needed(*gone):
        return rank(network, meters[np.delete(np.arange(len(meters)), gone)]) < own

    active, found = range(0, len(meters) - 1, 2), analysis.redundancy
    assert found.critical[-1] and found.critical[active].tolist() == [needed(i) for i in active]
    for i, j in combinations([i for i in active if not found.critical[i]], 2):
        together = any(i in members and j in members for members in found.critical_sets)
        assert needed(i, j) or not together
        assert together or not needed(i, j) or len(network.from_node) >= network.size


def test_observe_names_islands_and_the_meters_to_add(cli, tmp_path):
    case = mpc([0, 0.1, 0.1, 0.1], [(1, 2, 0.01, 0.02), (2, 3, 0.01, 0.02), (3, 4, 0.01, 0.02)])
    flows = ((kind, a, b, 0.1, 0.01) for kind in ("p_flow", "q_flow") for a, b in ((1, 2), (3, 4)))
    readings = rows(("vm", 1, None, 1, 0.01), *flows)
    seen = pydsse.observe(case, readings)
    assert seen.buses["island"].tolist() == [1, 1, 2, 2]
    assert seen.buses["observable"].tolist() == [True, True, False, False]
    assert seen.add[["kind", "bus", "to_bus"]].to_numpy().tolist() == [
        ["p_flow", 2, 3],
        ["q_flow", 2, 3],
    ]
    with pytest.raises(pydsse.NotObservableError, match=r"(?s)bus 3, 4.*p_flow 2→3, q_flow 2→3"):
        pydsse.estimate(case, readings)
    result = pydsse.estimate(case, readings, pseudo=True)
    assert (result.meters["source"] == "pseudo").sum() == 6 and result.checks["converged"].all()


def test_a_very_long_feeder_is_observable_from_its_injections():
    """Its voltages' variances in the analysis exceed 1e11, as those of unseen buses do."""
    buses = 9_000
    lines = [(bus, bus + 1, 1e-6, 1e-6) for bus in range(1, buses)]
    network = build_network(pydsse.load_case(mpc([0] + [1e-4] * (buses - 1), lines)))
    meters = Meters.at([Kind.VM], np.array([0]), SCADA)
    meters += Meters.at(INJECTIONS, np.arange(1, buses), SCADA)
    assert not Observability(network, meters, np.zeros(0, int)).unobservable().any()
    assert Observability(network, meters[:-1], np.zeros(0, int)).unobservable().any()
