"""The filter on cliques, against dense algebra and against the exact filter."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pydsse
from pydsse.estimation.equations.drift import Drift
from pydsse.tracking.cliques import passes, tree
from tests.helpers import EXAMPLES, mpc, quick_study

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")
NO_PAIRS = np.zeros((2, 0), dtype=int)


def two_time_problem(seed, nodes=30):
    """Each node has two columns at each of two times, and rows on itself and its neighbours."""
    random, kept = np.random.default_rng(seed), 2 * nodes
    links = [(n, random.integers(max(n - 3, 0), n)) for n in range(1, nodes)]
    links += [random.choice(nodes, 2, replace=False) for _ in range(seed % 3)]
    graph = sparse.coo_array((np.ones(len(links)), np.transpose(links)), (nodes, nodes))
    near = np.kron((graph + graph.T).toarray() + np.eye(nodes), np.ones((2, 2))) > 0
    pattern = sparse.csr_array(np.block([[near, near], [near[::2], 0 * near[::2]]]))
    start, column = pattern.indptr.astype(int), pattern.indices.astype(int)
    unit = np.tile(np.repeat(np.arange(nodes)[::-1], 2), 2)
    twin = np.append(kept + np.arange(kept), np.full(kept, -1))
    rows, normal = pattern.shape[0], random.standard_normal
    problem = passes.SparseProblem(
        normal(len(column)), normal(rows), np.exp(2 * normal(rows)), np.zeros(rows, dtype=bool)
    )
    dense = sparse.csr_array((problem.jacobian, column, start)).toarray()
    return tree.plan_tree(start, column, unit, twin, NO_PAIRS), problem, dense


def solved(plan, problem, prior):
    found = passes.make_posterior(plan)
    return passes.solve(plan, problem, prior, passes.make_work(plan), found), found


def prior_rows(plan, prior, kept):
    """As a dense matrix on the kept columns."""
    rows = []
    for clique, first in enumerate(plan.start[:-1]):
        own = plan.column[first + plan.by_role[first : plan.start[clique + 1]]]
        own = own[own < kept]
        for values in prior[plan.prior_at[clique] : plan.prior_at[clique + 1]].reshape(
            -1, len(own)
        ):
            rows.append(np.bincount(own, values, kept))
    return np.array(rows)


@pytest.mark.parametrize("seed", range(6))
def test_the_passes_are_least_squares_and_the_next_prior_keeps_each_cliques_covariance(seed):
    plan, problem, jacobian = two_time_problem(seed)
    kept, prior = jacobian.shape[1] // 2, passes.independent_prior(plan)
    assert len(plan.pivots) > 3
    for _ in range(2):
        minimum, found = solved(plan, problem, prior)
        earlier = np.pad(prior_rows(plan, prior, kept), ((0, 0), (kept, 0)))
        matrix = np.vstack([problem.root_weight[:, None] * jacobian, earlier])
        target = np.pad(problem.root_weight * problem.residual, (0, kept))
        root = np.linalg.inv(np.linalg.qr(matrix, "r"))
        step, covariance = np.linalg.lstsq(matrix, target)[0], root @ root.T
        assert minimum == pytest.approx(np.sum((target - matrix @ step) ** 2), rel=1e-8)
        np.testing.assert_allclose(found.step, step, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(found.variance, np.sum((jacobian @ root) ** 2, 1), rtol=1e-7)
        prior = found.prior
        inverse = np.linalg.inv(prior_rows(plan, prior, kept))
        for columns in np.split(plan.column, plan.start[1:-1]):
            block = np.ix_(*[columns[columns < kept]] * 2)
            np.testing.assert_allclose((inverse @ inverse.T)[block], covariance[block], 1e-5, 1e-9)


def both(case, readings, **settings):
    return (
        pydsse.estimate(case, readings, filter=name, events=False, **settings)
        for name in ("exact", "cliques")
    )


def assert_alike(exact, cliques, share):
    """The estimates within a share of the error bars, and the bars within that share too."""
    assert [each.run["filter"]["filter"] for each in (exact, cliques)] == ["exact", "cliques"]
    for table, value, sigma in (
        ("states", "vm_pu", "vm_sigma_pu"),
        ("flows", "p_mw", "p_sigma_mw"),
    ):
        one, other = (getattr(each, table) for each in (exact, cliques))
        bar = one[sigma] + 1e-7
        assert np.isfinite([one[[value, sigma]], other[[value, sigma]]]).all()  # means skip NaN
        assert np.sqrt(np.mean(((one[value] - other[value]) / bar) ** 2)) < share
        assert np.sqrt(np.mean(((one[sigma] - other[sigma]) / bar) ** 2)) < share


@pytest.mark.parametrize("settings", [{}, {"bias_sd": 0.5}, {"every_s": 0.013}])
def test_with_a_single_clique_it_is_the_exact_filter(monkeypatch, settings):
    """They differ only in where they linearise. There are two islands, and phasors in both."""
    monkeypatch.setattr(Drift, "nonlinearity", property(lambda own: 0 * own.stationary_variance))
    lines = [(1, 2, 0.02, 0.04), (2, 3, 0.03, 0.03), (4, 5, 0.02, 0.03)]
    case = mpc([0, 0.05 + 0.02j, 0.08 + 0.03j, 0, 0.06 + 0.01j], lines)
    case["bus"][3, 1], case["gen"] = 3, np.vstack([case["gen"], case["gen"]])
    case["gen"][1, 0] = 4
    data = pydsse.simulate(case, plan="phasor", duration_s=5, scada_period_s=0.5, truth="python")
    assert_alike(*both(case, data.readings, **settings), 0.05)


def test_microohm_switches_lend_it_no_knowledge_of_the_voltage_level(feeder):
    case = feeder.case.to_dict()
    case["branch"][[4, 9, 20, 26], 2:4] = 1e-8, 0
    data = pydsse.simulate(case, duration_s=3, truth="python")
    assert_alike(*both(case, data.readings), 0.1)


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("case33bw", {}),
        ("case33bw", {"profiles": "appliances"}),
        ("case33bw_meshed", {"plan": "phasor"}),
        (EXAMPLES / "village.dss", {}),
    ],
)
def test_where_flows_are_metered_it_loses_next_to_nothing(octave, case, settings):
    """An estimate that is a third of its bar from the best has a 5% greater error."""
    case = pydsse.load_case(case)
    data = pydsse.simulate(case, duration_s=8, truth="python", **settings)
    assert_alike(*both(case, data.readings, every_s=0.25), 1 / 3)


@pytest.fixture(scope="module")
def chain():
    """Long enough for the filter on cliques to be chosen, with snapshots a second apart."""
    lines = [(max(1, bus - 1 - 4 * (bus % 7 == 0)), bus, 1e-3, 1e-3) for bus in range(2, 121)]
    case = mpc([0] + [0.004 + 0.002j] * 119, lines)
    table = pydsse.simulate(case, duration_s=6, scada_period_s=1, truth="python").readings
    names = (
        table["kind"] + table["bus"].astype(str) + "-" + table["to_bus"].astype("string").fillna("")
    )
    return case, table.assign(meter=names)


@pytest.mark.parametrize("factor", [1.2, 1e30])
def test_bad_meters_and_jumps_in_one_update_are_told_apart(chain, factor):
    case = chain[0]
    steps = [{"time_s": 0.1, "factor": 2, "buses": [30, 61, 95]}]
    data = pydsse.simulate(
        case, duration_s=0.2, scada_period_s=1 / 60, truth="python", world={"steps": steps}
    )
    table, at_step = data.readings, np.isclose(data.readings["time"], 0.1)
    bad = at_step & (table["kind"] == "p_inj") & table["bus"].isin([10, 45, 110])
    result = pydsse.estimate(case, table.assign(value=table["value"] * np.where(bad, factor, 1)))
    named = result.suspects[np.isclose(result.suspects["time"], 0.1)]
    assert set(zip(named["kind"], named["bus"], strict=True)) == {
        ("p_inj", b) for b in (10, 45, 110)
    }
    error = result.states["vm_pu"] - data.truth["vm_pu"]
    assert (error.abs() < 4 * result.states["vm_sigma_pu"]).all()


def test_the_choice_is_told_and_may_be_overruled(chain, tmp_path):
    case, table = chain
    pydsse.estimate(case, table[table["time"] < 1.1], out=tmp_path / "out")
    run = json.loads((tmp_path / "out/run.json").read_text("utf-8"))
    assert run["filter"]["filter"] == "cliques" and "filter on cliques" in " ".join(run["notes"])
    study = quick_study(case=case, method="tracking", plan=["full", "ami"], duration_s=2.2)
    assert [each["filter"] for each in study.run["filter"].values()] == ["cliques", "exact"]
    small = pydsse.estimate("case33bw", EXAMPLES / "series.csv", every_s=5)
    assert small.run["filter"]["filter"] == "exact"
    overruled = pydsse.estimate(case, table[table["time"] < 1.1], filter="exact")
    assert overruled.run["filter"]["filter"] == "exact"


def test_late_reports_bring_a_note_on_what_cliques_miss(chain):
    case, table = chain[0], chain[1].query("time < 1.1")
    runs = [
        pydsse.estimate(case, table).run,
        pydsse.estimate(case, table.assign(received=table["time"] + 0.1)).run,
        quick_study(case=case, method="tracking", duration_s=2.5, latency_s=0.1).run,
    ]
    assert ["arrive late" in " ".join(run["notes"]) for run in runs] == [False, True, True]


@pytest.mark.parametrize(("most_readings", "is_advised"), [(10_000, True), (100, False)])
def test_the_note_advises_the_exact_filter_only_if_that_takes_the_readings(
    chain, monkeypatch, most_readings, is_advised
):
    monkeypatch.setattr("pydsse.tracking.choice._MOST_READINGS", most_readings)
    table = chain[1].query("time < 1.1").eval("received = time + 0.1")
    notes = " ".join(pydsse.estimate(chain[0], table).run["notes"])
    assert "arrive late" in notes and ("--filter exact" in notes) == is_advised


def test_the_exact_filter_refuses_what_the_other_takes():
    case = mpc([0] + [1e-4] * 1_300, [(bus // 2, bus, 0.01, 0.01) for bus in range(2, 1_302)])
    loads = pd.DataFrame({"kind": "p_inj", "bus": np.arange(2, 1_302), "value": -1e-4})
    source = pd.DataFrame({"kind": ["vm"], "bus": 1, "value": 1.0})
    table = pd.concat([source, loads, loads.assign(kind="q_inj", value=0.0)]).assign(sigma=1e-5)
    table = pd.concat([table.assign(time=0), table.assign(time=1)])
    with pytest.raises(pydsse.InputError, match="Leave out --filter"):
        pydsse.estimate(case, table, filter="exact")
    result = pydsse.estimate(case, table)
    assert "may be too narrow" in result.run["filter"]["reason"]
    expected = np.tile(pydsse.power_flow(case)["vm_pu"], 2)
    np.testing.assert_allclose(result.states["vm_pu"], expected, rtol=0, atol=1e-6)


def test_a_stream_gives_the_same_however_it_is_cut_and_across_a_restart(chain, tmp_path):
    case, table = chain[0], chain[1][chain[1]["time"] < 2.5]
    meters = table.drop_duplicates("meter").drop(columns=["time", "value"])
    live, parts = pydsse.Estimator(case, meters), []
    for _, rows in table.groupby(table["time"] // 0.7):
        parts.append(live.update(rows[["time", "meter", "value"]]).states)
        live.save(tmp_path / "live.npz")
        live = pydsse.Estimator.load(tmp_path / "live.npz")
    whole = pydsse.estimate(case, table).states
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("scale", [0.05, 2.5])
def test_it_starts_from_a_case_whose_loads_are_far_off(scale):
    data = pydsse.simulate("case33bw", duration_s=4, truth="python", world={"load_scale": scale})
    exact, cliques = both("case33bw", data.readings, every_s=0.5)
    gap = (exact.flows["p_mw"] - cliques.flows["p_mw"]) / exact.flows["p_sigma_mw"]
    assert np.sqrt(np.mean(gap.to_numpy() ** 2)) < 1 / 3
    assert cliques.checks["alarm"].equals(exact.checks["alarm"])


def test_a_step_of_the_source_is_followed_and_a_flagged_reading_is_kept():
    data = pydsse.simulate("case33bw", duration_s=4, truth="python")
    table = data.readings.copy()
    table.loc[(table["kind"] == "vm") & (table["time"] > 3), "value"] *= 1.02
    wrong = table.query("kind == 'p_flow' and time > 2.4").index[0]
    table.loc[wrong, "value"] *= 1.3
    exact, cliques = both("case33bw", table, every_s=0.5, bad_data="flag")
    assert_alike(exact, cliques, 1 / 3)
    assert set(cliques.suspects["action"]) == {"flagged"}
    assert np.isclose(cliques.suspects["value"], table["value"][wrong]).any()
    without = pydsse.estimate(
        "case33bw", table.drop(wrong), filter="cliques", events=False, every_s=0.5, bad_data="flag"
    ).flows
    assert ((cliques.flows["p_mw"] - without["p_mw"]).abs() > 3 * without["p_sigma_mw"]).any()
    assert cliques.states.query("bus == 1")["vm_pu"].iloc[-1] > 1.015
