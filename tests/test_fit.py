"""`fit` on records that jump or are short or slow, and what `loads=` does with its rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm, poisson

import pydsse
from pydsse.io.loads.fitted import fits_as_toml, fits_of_table
from pydsse.kernels.ou_filter import jump_cost, ou_restricted
from pydsse.loads.fitting import fit_ou
from pydsse.loads.model import FittedLoad, LoadModel
from pydsse.loads.record import Record
from pydsse.loads.selection import fit_load
from pydsse.settings.loads import left_out_loads
from pydsse.settings.schema import EstimatorSettings, StudySettings
from pydsse.settings.sources import given_settings
from pydsse.study.world import World

MEAN, SD, NOISE = -3.0, 0.4, 0.01


def simulate(random, span_s, step_s, theta=0.0125, jump_rate=0.0, share=0.9):
    """An exact OU record of which `share` comes as jumps, if any, and its true parameters."""
    time, kept = np.arange(0.0, span_s, step_s), np.exp(-theta * step_s)
    share, sigma = share if jump_rate else 0, SD * np.sqrt(2 * theta)
    jump_sd = sigma * np.sqrt(share / jump_rate) if jump_rate else 0
    shocks = SD * np.sqrt((1 - share) * (1 - kept**2)) * random.standard_normal(len(time))
    count = random.poisson(jump_rate * span_s)
    jumps = jump_sd * random.standard_normal(count) * kept ** random.random(count)
    np.add.at(shocks, random.integers(len(time), size=count), jumps)
    shocks[0] = SD * random.standard_normal()
    value = MEAN + lfilter([1], [1, -kept], shocks) + NOISE * random.standard_normal(len(time))
    true = {"mean": MEAN, "theta": theta, "sd": SD, "sigma": sigma}
    true |= {"jump_rate": jump_rate, "jump_sd": jump_sd} if jump_rate else {}
    return Record(time, value, np.full(len(time), NOISE)), true


def fitted(runs, *arguments, **keywords):
    """The models, and for each parameter its median over the truth and its intervals' coverage."""
    random = np.random.default_rng(0)
    records, (true, *_) = zip(
        *(simulate(random, *arguments, **keywords) for _ in range(runs)), strict=True
    )
    fits, ratio, coverage = [fit_load(record) for record in records], {}, {}
    for name, value in true.items():
        owners = fits if "jump" in name else [fit.whole for fit in fits]
        estimate, low, high = np.array([getattr(owner, name) for owner in owners]).T
        ratio[name], coverage[name] = (
            np.median(estimate) / value,
            np.mean((low <= value) & (value <= high)),
        )
    return pd.Series([fit.model for fit in fits]), ratio, coverage


def test_the_restricted_likelihood_against_dense_algebra():
    random = np.random.default_rng(0)
    time, value, noise = np.sort(random.uniform(0, 99, 40)), *random.uniform(0.1, 1, (2, 40))
    covariance = 2 * np.exp(-0.1 * abs(time - time[:, None])) + np.diag(noise)
    weights = np.linalg.inv(covariance)
    mean = (weights @ value).sum() / weights.sum()
    cost = (value - mean) @ weights @ (value - mean) + np.linalg.slogdet(covariance)[1]
    expected = (cost + np.log(weights.sum())) / 2, mean, weights.sum()
    assert_allclose(ou_restricted(time, value, noise, 0.1, 2.0), expected, rtol=1e-10, atol=0)


def test_without_noise_or_decay_the_jump_likelihood_is_mertons():
    value, counts = np.cumsum(np.random.default_rng(0).standard_normal(50)), np.arange(40)[:, None]
    density = poisson.pmf(counts, 0.6) * norm.pdf(np.diff(value), 0, np.sqrt(0.2 + 1.5 * counts))
    expected = -np.log(density.sum(axis=0) * np.sqrt(2 * np.pi)).sum()
    cost = jump_cost(2.0 * np.arange(50), value, np.full(50, 1e-14), 1e-12, 0.1, 0.3, 1.5, 5.0)
    assert_allclose(cost, expected, rtol=1e-8, atol=0)


def test_jumps_are_recovered_and_their_intervals_cover():
    models, ratio, coverage = fitted(50, 1800, 2, jump_rate=0.04)
    assert set(models) == {"OU with jumps"}
    assert_allclose(list(ratio.values()), 1, rtol=0.15, atol=0)
    assert min(coverage.values()) >= 0.84  # a true 95% falls below this once in 1,300 times


def test_jumps_are_recovered_at_a_pmus_rate():
    record, true = simulate(np.random.default_rng(0), 200, 1 / 60, jump_rate=0.5)
    fit = fit_load(record)
    found = fit.jump_rate[0], fit.jump_sd[0], fit.whole.sigma[0]
    expected = true["jump_rate"], true["jump_sd"], true["sigma"]
    assert_allclose(found, expected, rtol=0.35, atol=0)  # three standard errors of 100 jumps


def test_a_short_record_gives_sigma_and_open_intervals():
    models, ratio, coverage = fitted(50, 600, 4, theta=0.002)
    assert set(models) == {"OU"}
    assert_allclose(ratio["sigma"], 1, rtol=0.04, atol=0)
    random = np.random.default_rng(0)
    fits = [fit_load(simulate(random, 600, 4, theta=0.002)[0]).whole for _ in range(10)]
    unbounded = [fit for fit in fits if fit.theta[1] == 0]
    assert len(unbounded) > 5
    for fit in unbounded:
        assert (fit.sd[2], *fit.mean[1:]) == (np.inf, -np.inf, np.inf)
        assert 0 < fit.sigma[1] < fit.sigma[2] < np.inf
    assert min(coverage.values()) >= 0.84


def test_a_slow_record_gives_the_mean_and_the_spread():
    models, ratio, coverage = fitted(30, 86_400, 900, theta=0.05)
    assert (models == "OU with theta assumed").mean() > 0.8
    assert_allclose([ratio["mean"], ratio["sd"]], 1, rtol=0.05, atol=0)
    assert min(coverage["mean"], coverage["sd"]) >= 0.8


def test_an_ok_record_keeps_its_maximum_likelihood_fit():
    record, _ = simulate(np.random.default_rng(0), 3000, 2, theta=0.05)
    fit = fit_load(record)
    assert (fit.verdict, fit.model, fit.jump_rate[0]) == ("ok", "OU", 0)
    assert fit.whole == fit_ou(record.time, record.value, record.sigma)


def test_a_cycle_gets_the_nearest_ou_and_no_intervals():
    record, _ = simulate(np.random.default_rng(0), 3000, 2)
    value = record.value + 3 * np.sin(record.time / 20)
    fit = fit_load(Record(record.time, value, record.sigma))
    assert (fit.verdict, fit.model) == ("not OU", "nearest OU")
    intervals = np.array([fit.whole.mean, fit.whole.theta, fit.whole.sd, fit.whole.sigma])
    assert np.isfinite(intervals[:, 0]).all() and np.isnan(intervals[:, 1:]).all()
    assert_allclose(2 * fit.whole.sigma[0] ** 2, np.mean(np.diff(value) ** 2), rtol=0.05, atol=0)


def test_a_gross_error_is_not_a_jump():
    record, true = simulate(np.random.default_rng(0), 3000, 2, theta=0.05)
    record.value[700] *= 1000
    fit = fit_load(record)
    assert (fit.model, fit.spikes) == ("OU", 1)
    assert_allclose(fit.whole.sigma[0], true["sigma"], rtol=0.06, atol=0)


@pytest.fixture(scope="module")
def readings():
    """Bus 1 is the source, 2 jumps, 3 is OU, 4 is constant and 5 has too few readings."""
    random = np.random.default_rng(0)
    records = [simulate(random, 1200, 2, 0.1, rate)[0] for rate in (0, 0.03, 0, 0)]
    records.insert(3, Record(records[0].time, np.full(600, MEAN), records[0].sigma))
    tables = [
        pd.DataFrame({"time": each.time, "bus": bus, "value": each.value / 30, "sigma": NOISE / 30})
        for bus, each in enumerate(records, 1)
    ]
    return pd.concat([*tables[:4], tables[4][:5]]).assign(kind="p_inj")


@pytest.fixture(scope="module")
def table(readings):
    return pydsse.fit_loads(readings)


def settings_of(loads):
    return EstimatorSettings.read(given_settings(None, {"loads": loads}))


def test_the_table_names_each_model(table):
    assert table["model"].tolist() == ["OU", "OU with jumps", "OU", "", ""]
    assert table["verdict"].tolist() == ["ok", "not OU", "ok", "no drift", "too short"]
    row = table.iloc[1]
    assert_allclose(row["sigma"] ** 2, 2 * row["theta"] * row["sd"] ** 2, rtol=1e-12, atol=0)
    assert 0 < row["jump_rate"] * row["jump_sd"] ** 2 < row["sigma"] ** 2


def test_the_jumps_reach_the_load_model(table, feeder):
    loads = [FittedLoad(**load.model_dump()) for load in settings_of(table).loads]
    model, row = LoadModel.of(feeder, 0.0125, 0.14, fitted=loads), table.iloc[1]
    assert np.argwhere(model.jump_rate).tolist() == [[1, 0]]
    whole = model.diffusion + model.jump_rate * model.jump_sd**2
    assert_allclose(whole[1, 0] * feeder.case.base_mva**2, row["sigma"] ** 2, rtol=1e-12, atol=0)
    plain = LoadModel(model.mean, model.sd, model.theta, 0.0, 0.0125)
    assert plain.jump_sd.shape == (33, 2) and not plain.jump_rate.any()


def test_rows_that_are_left_out_are_named(table, feeder, tmp_path):
    (tmp_path / "loads.toml").write_text(fits_as_toml(fits_of_table(table)), "utf-8")
    table.to_csv(tmp_path / "table.csv")
    said = left_out_loads(feeder, settings_of(table))
    assert len(said) == 3
    assert "(no drift): p_inj 4" in said[0] and "(too short): p_inj 5" in said[1]
    assert "source bus" in said[2] and "p_inj 1" in said[2]
    for same in (tmp_path / "loads.toml", pd.read_csv(tmp_path / "table.csv")):
        assert left_out_loads(feeder, settings_of(same)) == said
    assert "no row is used" in left_out_loads(feeder, settings_of(table[3:]))[-1]
    assert left_out_loads(feeder, settings_of(table[1:3])) == []


def test_a_study_warns_and_its_truth_stays_ou(table, feeder):
    def truth(loads):
        return World(feeder, StudySettings.read(given_settings(None, {"loads": loads})))

    with pytest.warns(pydsse.PydsseWarning, match="p_inj 4"):
        jumping = truth(table[1:4])
    assert "stay OU" in jumping.notes[-1]
    plain = truth(table[1:3].assign(jump_rate=0))
    assert (jumping.demand(range(9)).load == plain.demand(range(9)).load).all()


def test_tables_and_files_without_the_jump_columns_load(table, tmp_path):
    older = settings_of(table.loc[:, :"sigma_high"])
    assert [load.bus for load in older.loads] == [1, 3] and len(older.loads_left_out) == 3
    entry = '{ bus = 2, kind = "p_inj", mean = -0.1, sd = 0.01, theta = 0.1 }'
    (tmp_path / "loads.toml").write_text(f"loads = [{entry}]")
    assert settings_of(tmp_path / "loads.toml").loads[0].jump_rate == 0


@pytest.mark.parametrize(
    ("jumps", "said"),
    [({"jump_rate": 1, "jump_sd": 1}, "more than the whole"), ({"jump_rate": 1}, "give both")],
)
def test_jumps_must_be_a_part_of_the_whole(jumps, said):
    with pytest.raises(pydsse.InputError, match=f"p_inj at bus 2.*{said}"):
        settings_of([{"bus": 2, "kind": "p_inj", "mean": -1, "sd": 1, "theta": 0.1, **jumps}])


def test_the_command(cli, readings):
    readings.to_csv("r.csv", index=False)
    code, out, _ = cli("fit", "r.csv", "--out", "loads.toml")
    assert code == 0 and "Wrote 3 of 5" in out and "OU with jumps" in out
    assert "Left out as no drift, at bus 4" in out
    flags = ("--loads", "loads.toml", "--duration", 0.1, "--truth", "python")
    code, out, errors = cli("simulate", "case33bw", *flags)
    assert code == 0 and errors.count("warning: loads: left out") == 2
    assert "Note: loads: left out at the source bus" in out
    readings.query("bus > 3").to_csv("none.csv", index=False)
    assert cli("fit", "none.csv")[0] == 1
