"""Meters that are wrong by a constant, and lines that are off their records."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.stats import binom, norm

import pydsse
from pydsse.estimation.equations.system import System
from pydsse.estimation.lasting.errors import LastingErrors
from pydsse.estimation.lasting.joint import Joint
from pydsse.grid.build import build_network
from pydsse.grid.powerflow import solve_power_flow
from pydsse.metering.coarseness import Changes, coarseness, note_values, withholds
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import SCADA, Kind, Meters
from pydsse.metering.placement import place_pmus
from pydsse.metering.plans import PLANS
from tests.helpers import (
    EXAMPLES,
    changed,
    every_meter,
    looped_feeder,
    mpc,
    quick_study,
    random_network,
    recording,
    rows,
    textbook_values,
)

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")

CASE, METERS = looped_feeder()
NOISE, Z95 = 0.15, norm.ppf(0.975)
FILTERS = pytest.mark.parametrize("filter", ["exact", "cliques"])


def errors_at(network, meters, scale=1.0):
    """The lasting errors of some meters, and their block at the power flow of scaled loads."""
    voltage = solve_power_flow(network, scale * network.load)
    errors = LastingErrors(System(network, meters, np.arange(0)), len(meters), voltage, 0.1)
    nodes = with_offsets(network, voltage)
    value = errors.system.measurements.values(nodes)
    return errors, errors.at(nodes, value, np.full(value.shape, 1e-6)), nodes


@pytest.mark.parametrize("seed", [0, 1, 2, "village"])
def test_the_derivatives_by_the_impedances_against_finite_differences(seed):
    if seed == "village":
        network = build_network(pydsse.load_case(EXAMPLES / "village.dss"))
        meters = PLANS["phasor"](network, place_pmus(network))
    else:
        meters = every_meter(network := random_network(seed))
    errors, block, nodes = errors_at(network, meters)
    theta, step = np.zeros(errors.size), 1e-5
    theta[errors.of_network] = np.random.default_rng(0).standard_normal(2 * len(errors.elements))
    theta[errors.of_network][1::2] *= not network.has_phases
    above, below = (
        Equations.of(errors.network_with(each * theta[errors.of_network]), meters).values(nodes)[0]
        for each in (step, -step)
    )
    found = errors.changes(block, theta[None])[0, : len(meters)]
    assert np.abs(found).max() > 0.01
    assert_allclose(found, (above - below) / (2 * step), rtol=1e-3, atol=1e-4)


def test_a_current_transformers_errors_scale_and_turn_the_current_of_all_its_channels():
    network = random_network(0)
    kinds = [Kind.P_FLOW, Kind.Q_FLOW, Kind.I_MAG, Kind.I_ANG]
    meters = Meters.at(kinds, network.from_node[:1], SCADA, np.zeros(1, int))
    errors, block, nodes = errors_at(network, meters)
    theta = np.zeros(errors.size)
    theta[8:10] = ratio, turn = 1e-6, 2e-6
    p, q, size, angle = before = textbook_values(network, meters, nodes[0, :-1])
    power = (p + 1j * q) * np.conj((1 + ratio) * np.exp(1j * turn))
    after = power.real, power.imag, size * (1 + ratio), angle + turn
    assert_allclose(errors.changes(block, theta[None])[0, :4], after - before, rtol=1e-4)


def test_each_constant_has_the_variance_that_it_is_given():
    network = random_network(1)
    errors, block, _ = errors_at(network, meters := every_meter(network))
    variance = np.random.default_rng(0).uniform(1e-8, 1e-6, len(meters))
    sd = errors.meters.prior_sd(block.reading[0], variance)
    each = errors.changes(block, np.diag(np.pad(sd, (0, errors.size - len(sd)))))
    assert_allclose(np.sum(each[:, : len(meters)] ** 2, axis=0), variance, rtol=1e-9)


def test_the_joint_fit_against_dense_algebra():
    network, random = build_network(pydsse.load_case(CASE)), np.random.default_rng(0)
    errors, first, _ = errors_at(network, METERS)
    blocks, joint = first + errors_at(network, METERS, 1.5)[1], Joint(errors, 2)
    blocks.residual[:, : len(METERS)] = 1e-3 * random.standard_normal((2, len(METERS)))
    sd = errors.prior_sd(first.reading[0], np.full(len(METERS), 1e-6))
    weight = joint.root_weight(blocks)
    found = joint.solve(blocks, sd, joint.with_probes(blocks, sd, weight), weight).errors

    information, gradient, real = np.eye(errors.size), 0, slice(len(METERS))
    for number, scale in enumerate((1, 1.5)):
        nodes = with_offsets(network, solve_power_flow(network, scale * network.load))
        states = np.delete(errors.system.measurements.jacobian(nodes).toarray()[:, :-2], 1, axis=1)
        left_over = 1e6 * (np.eye(len(METERS)) - states @ np.linalg.pinv(states))
        slopes = errors.changes(blocks[number : number + 1], np.diag(sd))[:, real]
        information = information + slopes @ left_over @ slopes.T
        gradient = gradient + slopes @ left_over @ blocks.residual[number, real]
    covariance = np.linalg.inv(information)
    assert_allclose(found[0], sd * (covariance @ gradient), rtol=1e-5, atol=1e-10)
    # Each variance comes from 31 draws, and so is good to about √(2/31), but right on average.
    ratio = np.sum(found[1:] ** 2, axis=0)[sd > 0] / (sd**2 * np.diag(covariance))[sd > 0]
    assert ratio.mean() == pytest.approx(1, abs=0.1) and ratio.std() < np.sqrt(2 / 31)


def realistic(seed, count=60, case=CASE, lines_off=0.1, noise=None, **settings):
    """Readings with constant errors within class and little noise; the truth; and the constants."""
    random, true = np.random.default_rng([seed, 1]), case | {"branch": case["branch"].astype(float)}
    true["branch"][:, 2:4] *= 1 + lines_off * random.choice([-1, 1], (len(true["branch"]), 1))
    table, truth = recording(CASE, METERS, [(0, true)], count, seed=seed, noise=0, **settings)
    constant = np.sqrt(1 - NOISE**2) * random.standard_normal(len(METERS)).clip(-3, 3)
    own = NOISE * random.standard_normal(len(table)) if noise is None else noise
    table["value"] += table["sigma"] * (np.tile(constant, count) + own)
    return table, truth, constant * table["sigma"][: len(METERS)].to_numpy()


def in_bars(result, truth):
    """Each voltage's error in its standard deviations, and those."""
    vm, sigma = (result.states[n].to_numpy().reshape(truth.shape) for n in ("vm_pu", "vm_sigma_pu"))
    return (vm - truth) / sigma, sigma


@FILTERS
def test_the_bars_hold_over_many_draws_of_the_constants(filter):
    """A run's voltages share much of their error, so 16 runs count as about 32 independent ones.

    The mean square of those lies within 0.4 to 1.9 but for a chance of 0.3%.
    """
    squares, alarms, events = [], [], 0
    for seed in range(16):
        table, truth, _ = realistic(seed, count=40)
        result = pydsse.estimate(CASE, table, filter=filter)
        errors, sigma = in_bars(result, truth)
        squares.append(np.mean(errors[5:] ** 2))
        alarms.append(result.checks["alarm"].mean())
        events += len(result.events)
        assert np.median(sigma) < 1e-3  # a single voltage meter's
    assert 0.4 < np.mean(squares) < 1.9 and np.mean(alarms) < 0.07 and events <= 1


def by_place(table):
    return table.fillna({"to_bus": 0}).set_index(["kind", "bus", "to_bus"])


def test_the_table_of_meters_shows_what_was_learnt():
    table, _, constant = realistic(0, count=200)
    true = by_place(table[: len(METERS)].assign(constant=constant))
    found = by_place(pydsse.estimate(CASE, table).meters).loc[true.index]
    assert np.median(found["noise"] / found["sigma"]) == pytest.approx(NOISE, rel=0.3)
    assert np.median(found["constant_sigma"] / found["sigma"]) < 0.7
    covered = np.abs(found["constant"] - true["constant"]) < Z95 * found["constant_sigma"]
    assert covered.mean() > 0.8 and not found[["resolution", "deadband"]].any(axis=None)
    assert pydsse.estimate(CASE, table[: len(METERS)]).meters["noise"].isna().all()


def test_noise_as_large_as_sigma_leaves_nothing_for_a_constant():
    found = pydsse.estimate(CASE, recording(CASE, METERS, count=100)[0]).meters
    assert_allclose(found["noise"], found["sigma"], rtol=0.1)
    assert (found["constant_sigma"] < 0.2 * found["sigma"]).all()


def test_what_the_list_gives_is_taken_in_the_meters_own_unit():
    table = realistic(0, count=6)[0].assign(
        unit="", noise=np.nan, resolution=np.nan, deadband=np.nan
    )
    is_own = (table["kind"] == "p_inj") & (table["bus"] == 3)
    table.loc[is_own, ["value", "sigma"]] *= 1e3
    table.loc[is_own, ["unit", "noise", "resolution", "deadband"]] = "kW", 0.3, 0.1, 2.0
    found = by_place(pydsse.estimate(CASE, table).meters).loc["p_inj", 3, 0]
    assert found[["noise", "resolution", "deadband"]].tolist() == pytest.approx([3e-4, 1e-4, 2e-3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"noise": 1.0}, "noise is a part of sigma"),
        ({"noise": 0.0}, "noise must be above 0"),
        ({"deadband": -1.0}, "deadband must not be negative"),
        ({"resolution": "fine"}, "resolution"),
    ],
)
def test_a_faulty_part_of_an_error_is_refused(given, message):
    with pytest.raises(pydsse.InputError, match=message):
        pydsse.estimate(CASE, realistic(0, count=1)[0].assign(**given))


def behind_dead_band(values, band):
    """The values that a historian keeps, and which of them were sent."""
    kept = values.copy()
    for row in range(1, len(kept)):
        kept[row] = np.where(np.abs(values[row] - kept[row - 1]) > band, values[row], kept[row - 1])
    return kept, np.diff(kept, axis=0, prepend=np.nan) != 0


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("form", ["plain", "rounded", "repeated", "withheld"])
def test_rounding_and_dead_bands_are_told_from_the_values(seed, form):
    random, meters = np.random.default_rng(seed), Meters.at([Kind.P_INJ], np.arange(8), SCADA)
    step = random.uniform(0.01, 0.03)
    values = 5 + np.cumsum(random.normal(0, step / 3, (600, 8)), axis=0)
    is_sent = np.ones(values.shape, dtype=bool)
    if form == "rounded":
        values = (np.round(values / step) * step).round(6)
    elif form != "plain":
        values, changes = behind_dead_band(values, step)
        is_sent = changes if form == "withheld" else is_sent
    changes = Changes.before_any(8)
    note_values(changes, np.nonzero(is_sent)[1].copy(), values[is_sent])
    found = coarseness(changes, meters, np.full(8, 0.01))
    assert_allclose(found.resolution, step * (form == "rounded"), rtol=1e-3)
    assert_allclose(found.deadband, step * (form in ("repeated", "withheld")), rtol=0.1)
    assert (withholds(changes, meters) == (form == "withheld")).all()


@FILTERS
@pytest.mark.parametrize("form", ["rounded", "repeated", "withheld"])
def test_coarse_values_raise_no_event_and_get_honest_bars(filter, form):
    table, truth, _ = realistic(1, count=150, load_sd=0.03)
    values, is_vm = table["value"].to_numpy().reshape(len(truth), -1), METERS.are(Kind.VM)
    if form == "rounded":
        table["value"] = np.where(is_vm, np.round(120 * values) / 120, values).ravel()
    else:
        kept, is_sent = behind_dead_band(values, 5 * table["sigma"][: len(METERS)].to_numpy())
        table = table.assign(value=kept.ravel())[is_sent.ravel() | (form == "repeated")]
    result = pydsse.estimate(CASE, table, filter=filter, every_s=2)
    errors, sigma = in_bars(result, truth)
    assert set(result.events["cause"]) <= ({"silent"} if form == "withheld" else set())
    assert result.checks["alarm"].mean() < 0.1
    assert np.abs(errors).max() < 4 and sigma[50:].max() < 5e-3


def test_noise_with_heavy_tails_raises_the_threshold_and_not_the_alarms():
    noise = np.random.default_rng(0).standard_t(3, 600 * len(METERS)) / np.sqrt(3)
    table, _ = recording(CASE, METERS, count=600, noise=0)
    table["value"] += table["sigma"] * noise
    table.loc[500 * len(METERS), "value"] *= 1.3
    late, plain = (
        pydsse.estimate(CASE, table, events=False, method=name).checks[100:]
        for name in ("tracking", "wls")
    )
    assert late["alarm"].mean() < 0.1 < 0.2 < plain["alarm"].mean() and late["alarm"][500]


def test_a_source_that_moves_is_followed_as_closely_as_by_plain_least_squares():
    """With noise taken for as large as σ, the filter would smooth that movement away."""
    levels = 1 + 1e-3 * np.random.default_rng(0).standard_normal(150)
    cases = [(n, changed(CASE, "gen", 0, 5, level)) for n, level in enumerate(levels)]
    table, truth = recording(CASE, METERS, cases, count=150, noise=NOISE, load_sd=0.01)
    scatter = {}
    for method in ("tracking", "wls"):
        errors, sigma = in_bars(pydsse.estimate(CASE, table, method=method), truth)
        scatter[method] = np.std((errors * sigma)[50:], axis=0).mean()
    assert scatter["tracking"] < 1.2 * scatter["wls"] < 2e-4


def on_flow(table, factor, first_s=0):
    is_own = (table["kind"] == "p_flow") & (table["bus"] == 2) & (table["to_bus"] == 3)
    is_own &= table["time"] >= first_s
    return table.assign(value=table["value"].mask(is_own.fillna(False), factor * table["value"]))


def test_a_constant_within_class_is_no_event_and_is_searched_for_once(monkeypatch):
    from pydsse.events.search.search import Search

    searches, run = [], Search.run
    monkeypatch.setattr(Search, "run", lambda *given: searches.append(1) or run(*given))
    table = on_flow(recording(CASE, METERS, count=400)[0], 1.012)  # 2.4σ
    assert pydsse.estimate(CASE, table, method="aged").events.empty and 1 <= len(searches) <= 4


@pytest.mark.parametrize("seed", range(4))
def test_a_sudden_change_of_a_constant_is_an_event(seed):
    events = pydsse.estimate(CASE, on_flow(realistic(seed)[0], 1.015, 60)).events  # 3σ
    assert events[["cause", "kind", "bus", "to_bus"]].values.tolist() == [["bias", "p_flow", 2, 3]]
    assert events["start"][0] == pytest.approx(60, abs=4)


@pytest.mark.parametrize("method", ["wls", "lav", "correlated"])
def test_impedance_sd_adds_that_share_of_the_drop_to_the_bars_of_other_methods(method):
    """On one resistive line, with the source's voltage and the load read."""
    case = mpc([0, 0.1], [(1, 2, 0.1, 0)])
    table = rows(
        ("vm", 1, None, 1, 1e-4), ("p_inj", 2, None, -0.1, 1e-5), ("q_inj", 2, None, 0, 1e-5)
    )
    plain, allowing = (
        pydsse.estimate(case, table, method=method, impedance_sd=sd).states for sd in (None, 0.2)
    )
    vm = plain["vm_pu"][1]
    slope = 0.1 * 0.1 / (2 * vm - 1)  # of V by r's share, from V² − V + rP = 0
    added = allowing["vm_sigma_pu"][1] ** 2 - plain["vm_sigma_pu"][1] ** 2
    assert np.sqrt(added) == pytest.approx(0.2 * slope, rel=1e-3) and plain["vm_sigma_pu"][1] < 2e-4
    assert allowing["vm_pu"][1] == pytest.approx(vm, abs=1e-8)


def test_the_intervals_of_calibrate_hold_with_such_meters_and_lines():
    """50% intervals, since a count near 100% could not show that they are too wide."""
    wrong, held = changed(changed(CASE, "branch", 4, 8, 1.025), "bus", 2, 5, 0.2), []
    for seed in range(12):
        table = realistic(seed, count=40, case=wrong)[0]
        found = pydsse.calibrate(CASE, table, confidence=0.5).changes.set_index("cause")
        assert sorted(found.index) == ["injection", "tap"]
        sizes = {"tap": 2.5, "injection": 0.2}.items()
        held += [found["size_low"][key] <= size <= found["size_high"][key] for key, size in sizes]
    low, high = binom.interval(0.999, len(held), 0.5)
    assert low <= sum(held) <= high


@pytest.mark.parametrize("name", ["mended.m", "mended.mat"])
def test_a_calibrated_case_carries_its_intervals_into_the_bars(octave, tmp_path, name):
    """Behind the tap no voltage is read later on, so the bars there must hold the tap's own."""
    table = realistic(0, count=30, case=changed(CASE, "branch", 4, 8, 1.025))[0]
    found = pydsse.calibrate(CASE, table, out=tmp_path / name)
    (change,), loaded = found.changes.itertuples(), pydsse.load_case(tmp_path / name)
    sd = (change.size_high - change.size_low) / 2 / Z95 / (100 + change.size)
    assert loaded.intervals == found.case.intervals == (("tap", "5", pytest.approx(sd, rel=0.01)),)
    later = table[(table["kind"] != "vm") | (table["bus"] < 6)]
    carrying, bare = (
        pydsse.estimate(case, later, impedance_sd=0).states["vm_sigma_pu"].iloc[-3] ** 2
        for case in (loaded, loaded.to_dict())
    )
    assert np.sqrt(carrying - bare) == pytest.approx(sd, rel=0.2)
    listed = later.assign(meter=np.tile(np.arange(len(later) // 30), 30)).drop_duplicates("meter")
    pydsse.Estimator(loaded, listed).save(tmp_path / "live.npz")
    assert (
        pydsse.Estimator.load(tmp_path / "live.npz")._stream.network.case.intervals
        == loaded.intervals
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [("tap at 99, sd 0.01", "no such thing"), ("tap at 5, sd wide", "cannot read the line")],
)
def test_a_faulty_interval_is_explained(tmp_path, line, message):
    savemat(tmp_path / "feeder.mat", {"mpc": CASE | {"pydsse": f"pydsse interval: {line}"}})
    with pytest.raises(pydsse.InputError, match=message):
        pydsse.estimate(tmp_path / "feeder.mat", realistic(0, count=2)[0])


def test_a_realistic_study_has_constant_errors_within_class_and_little_noise():
    usual = {"duration_s": 20, "truth": "python", "load_sd": 0, "scada_period_s": 0.5}
    exact = pydsse.simulate(world={"meter_noise": 1, "impedance_error": 0.1}, **usual).readings
    real = pydsse.simulate(realistic=True, **usual).readings
    place = ["kind", "bus", "to_bus"]
    white, own = (
        each.eval("value / sigma").groupby([each[c] for c in place], dropna=False)
        for each in (exact, real)
    )
    constant = own.mean() - white.mean()  # good to 1/√40
    assert own.std().mean() == pytest.approx(NOISE, rel=0.05)
    assert constant.std() == pytest.approx(1, abs=0.2) and constant.abs().max() < 3.6
    settings = quick_study(realistic=True, world={"impedance_error": 0.05}, method="aged").run[
        "settings"
    ]
    assert (settings["world"]["meter_noise"], settings["world"]["impedance_error"]) == (NOISE, 0.05)
