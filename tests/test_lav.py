"""Least absolute value, against pandapower's and against its own definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pydsse
from benchmarks.peers import Pandapower
from pydsse.grid.powerflow import solve_power_flow
from tests.helpers import (
    every_meter,
    needs_pandapower,
    plan_drift,
    random_network,
    readings_table,
    textbook_values,
)

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")


def estimated(network, meters, value, sigma):
    table = readings_table(network, meters, value, sigma)
    result = pydsse.estimate(network.case, table, method="lav", events=False)
    states = result.states
    return (states["vm_pu"] * np.exp(1j * np.radians(states["va_deg"]))).to_numpy(), result


@pytest.mark.parametrize("bad", [0, 10])
def test_it_agrees_with_pandapower(feeder, bad):
    """pandapower's LAV has no weights, so all readings get one σ in pu.

    Equal weights can tie, so that at a few buses two voltages are equally good.
    """
    needs_pandapower()
    drift, value, sigma = plan_drift(feeder)
    random, meters = np.random.default_rng(bad), drift.system.meters
    value = value + random.normal(0, sigma)
    value[random.choice(len(value) - 1, bad, replace=False)] *= 1.5
    sigma = np.full(len(value), 1e-3)
    ours, _ = estimated(feeder, meters, value, sigma)
    theirs = Pandapower(feeder, meters, value, sigma).estimate(algorithm="lp")
    costs = [np.abs(value - textbook_values(feeder, meters, each)).sum() for each in (ours, theirs)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4) and costs[0] <= costs[1] + 1e-7
    assert np.median(np.abs(ours - theirs)) < 1e-7


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_no_nearby_state_has_a_smaller_sum(seed):
    network, random = random_network(seed), np.random.default_rng(seed)
    meters = every_meter(network)
    meters = meters[np.isin(meters.kind, [0, 2, 3, 4, 5])]
    sigma = random.uniform(1e-3, 5e-3, len(meters))
    value = textbook_values(network, meters, solve_power_flow(network)) + random.normal(0, sigma)
    voltage, _ = estimated(network, meters, value, sigma)

    def cost(state):
        return np.sum(np.abs(value - textbook_values(network, meters, state)) / sigma)

    steps = 1e-5 * (random.normal(size=(40, network.size, 2)) @ [1, 1j])
    assert cost(voltage) < min(cost(voltage + step) for step in steps)


@pytest.mark.parametrize("plan", ["full", "phasor"])
def test_it_ignores_many_gross_errors_and_names_them(feeder, plan):
    drift, value, sigma = plan_drift(feeder, plan)
    bad = np.arange(0, 64, 5)  # 13 flows, each with a twin at the branch's other end
    wrong = value.copy()
    wrong[bad] *= [*np.linspace(1.3, 3, 12), -9999]
    voltage, result = estimated(feeder, drift.system.meters, wrong, sigma)
    assert_allclose(voltage, drift.voltage, rtol=0, atol=1e-7)
    assert result.checks["alarm"].item() and len(result.suspects) == len(bad)
    assert_allclose(np.sort(result.suspects["corrected_value"]), np.sort(10 * value[bad]), 0, 1e-5)
