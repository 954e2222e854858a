"""The exact filter with its covariance in factors, against the same filter written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pydsse
from pydsse.estimation.equations.drift import Drift
from pydsse.tracking import choice
from pydsse.tracking.dynamics.process import Noise
from pydsse.tracking.exact import factored
from pydsse.tracking.exact.factored_filter import NONLINEARITY
from tests.helpers import mpc


def written_out(estimate):
    covariance, (a, b) = np.diag(estimate.own.variance), estimate.members.T
    covariance[a, b] = covariance[b, a] = estimate.own.covariance
    return covariance + estimate.directions.T * estimate.weight @ estimate.directions


@given(st.integers(0, 1000), st.sampled_from([2, 40]))
def test_updates_are_the_textbooks_and_fewer_directions_only_widen_the_bars(seed, rank):
    random = np.random.default_rng(seed)
    variance, members = random.uniform(0.1, 10, 12), np.arange(12).reshape(6, 2)
    shared = random.uniform(-0.9, 0.9, 6) * np.sqrt(variance[members].prod(axis=1))
    estimate = factored.unmeasured(Noise(variance, shared), members)
    information, weighted = np.linalg.inv(written_out(estimate)), np.zeros(12)
    for _ in range(3):
        h, sigma, z = random.standard_normal((3, 12)), random.uniform(0.01, 1, 3), random.random(3)
        cross = h @ written_out(estimate)
        inverse = np.linalg.inv(cross @ h.T + np.diag(sigma**2))
        estimate = factored.corrected(estimate, z - h @ estimate.mean, cross, inverse, rank)
        information, weighted = information + h.T / sigma**2 @ h, weighted + h.T @ (z / sigma**2)
    excess = np.linalg.eigvalsh(written_out(estimate) - np.linalg.inv(information))
    assert excess.min() > -1e-7
    assert (excess.max() < 1e-7) == (rank == 40)
    if rank == 40:
        assert estimate.mean == pytest.approx(np.linalg.solve(information, weighted), abs=1e-7)


@pytest.mark.parametrize("case", ["case33bw", "case69"])
def test_both_forms_of_the_exact_filter_agree(case, monkeypatch, octave):
    """They differ in where they linearise, and case69 has more states than directions are kept."""
    readings = pydsse.simulate(case, plan="sparse", duration_s=6, truth="python").readings
    own = {"pseudo": True, "every_s": 0.5, "events": False}
    allowance = property(lambda drift: np.full(len(drift.system.meters), NONLINEARITY))
    monkeypatch.setattr(Drift, "nonlinearity", allowance)  # which costs the square to compute
    dense = pydsse.estimate(case, readings, **own)
    monkeypatch.setattr(choice, "_FEW_NODES", 0)
    monkeypatch.setattr(choice, "_MANY_NODES", 0)
    found = pydsse.estimate(case, readings, **own)
    assert (dense.run["filter"]["filter"], found.run["filter"]["filter"]) == (
        "exact",
        choice.FACTORED,
    )
    for table, value, sigma in (
        ("flows", "p_mw", "p_sigma_mw"),
        ("states", "vm_pu", "vm_sigma_pu"),
    ):
        one, other = getattr(dense, table), getattr(found, table)
        assert ((one[value] - other[value]).abs() / one[sigma]).max() < 0.1
        assert (other[sigma] / one[sigma]).quantile([0.05, 0.95]).tolist() == pytest.approx(
            [1, 1], abs=0.01
        )


def test_a_large_network_with_few_meters_gets_it_and_its_bars_hold():
    lines = [(max(1, n - 1 - 9 * (n % 10 == 0)), n, 2e-4, 3e-4) for n in range(2, 1301)]
    case = mpc([0] + [4e-4 + 2e-4j] * 1299, lines)
    own = {"plan": "sparse", "scada_period_s": 1, "every_s": 1, "truth": "python", "faults": []}
    found = pydsse.run_study(case=case, duration_s=1.1, method="tracking", score_flows=True, **own)
    assert found.run["filter"]["sparse"]["filter"] == choice.FACTORED
    assert found.summary["n_failed"].item() == 0
    assert found.summary["flow_coverage_pct"].item() > 90
