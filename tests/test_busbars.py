"""A bus with very many branches, whose long rows are cut into pieces."""

import numpy as np
import pytest
from scipy import sparse

import pydsse
from pydsse.estimation.equations.system import System
from pydsse.estimation.wls.solver import solve_wls
from pydsse.grid.build import build_network
from pydsse.grid.case import case_from_dict
from pydsse.grid.powerflow import solve_power_flow
from pydsse.kernels.least_squares import solve_linear
from pydsse.kernels.symbolic import analyse
from pydsse.metering.equations import node_rows
from pydsse.metering.meters import INJECTIONS, SCADA, Kind, Meters
from tests.helpers import dense_wls, mpc, textbook_values
from tests.test_cliques import assert_alike, both


def star(services, own_load=0.0):
    """The source feeds bus 2, which feeds all others."""
    random = np.random.default_rng(services)
    loads = random.uniform(0.005, 0.02, services) * (1 + 0.4j)
    lines = [(2, 3 + each, *random.uniform(0.1, 0.4, 2)) for each in range(services)]
    return mpc([0, own_load, *loads], [(1, 2, 0.01, 0.02), *lines])


@pytest.mark.parametrize("seed", range(5))
def test_long_rows_leave_the_solution_and_the_variances_of_dense_least_squares(seed):
    random, nodes = np.random.default_rng(seed), 70
    lengths = np.concatenate([random.integers(33, nodes, 5), random.integers(1, 4, 30)])
    terms = [random.choice(nodes, count, replace=False) for count in lengths]
    terms += [[node] for node in range(nodes)] * 2
    start, node = np.cumsum([0, *map(len, terms)]), np.concatenate(terms)
    entries, residual = random.normal(size=2 * len(node)), random.normal(size=(3, len(terms)))
    root_weight = 10 ** random.uniform(-1, 2, len(terms))
    root_weight[:2] = 0  # the first is not factored either
    plan = analyse(start, node, nodes, np.arange(len(terms)) > 0)
    rows = node_rows(0, np.diff(start))._replace(node=node)
    found = solve_linear(rows, plan, entries[None], residual, root_weight[None])

    columns = (2 * node[:, None] + np.arange(2)).ravel()
    jacobian = sparse.csr_array((entries, columns, 2 * start)).toarray()
    inverse = np.linalg.pinv(root_weight[:, None] * jacobian)
    step = (root_weight * residual) @ inverse.T
    assert found.step == pytest.approx(step, rel=1e-6, abs=1e-7)
    assert found.residual == pytest.approx(residual - step @ jacobian.T, abs=1e-6)
    assert found.state_variance[0] == pytest.approx(np.sum(inverse**2, axis=1), rel=1e-6)
    fitted = np.sum((jacobian @ inverse) ** 2, axis=1)
    assert found.fitted_variance[0] == pytest.approx(fitted, rel=1e-6)

    alone = solve_linear(rows, plan, entries[None], residual[:1], root_weight[None])
    assert all((own == among[:1]).all() for own, among in zip(alone, found, strict=True))


def metered(network):
    meters = Meters.at(INJECTIONS, np.arange(network.size), SCADA)
    return System(network, meters + Meters.at([Kind.VM], network.ref, SCADA), np.zeros(0, int))


def test_a_series_on_a_busbar_against_the_dense_wls():
    network, random = build_network(case_from_dict(star(34, 0.1), "star")), np.random.default_rng(0)
    system, truth = metered(network), solve_power_flow(network)
    sigma = random.uniform(1e-4, 1e-3, len(system.meters))
    value = textbook_values(network, system.meters, truth)
    value = value + sigma * random.standard_normal((20, len(sigma)))
    fit = solve_wls(system, value, sigma**2, network.flat_voltage)
    voltage, jacobian, _ = dense_wls(network, system.meters, value[-1], np.diag(sigma**2), truth)
    leverage = np.sum(np.linalg.qr(jacobian / sigma[:, None])[0] ** 2, axis=1)
    assert fit.estimate.voltage[-1] == pytest.approx(voltage, abs=1e-8)
    assert fit.residuals.leverage[-1] == pytest.approx(leverage, abs=1e-6)


def test_the_factor_grows_in_proportion_to_the_branches():
    few, many = (
        len(metered(build_network(case_from_dict(star(count), "star"))).symbolic.factor_column)
        for count in (100, 1_000)
    )
    assert many < 12 * few  # a dense one would have 100 times the entries


@pytest.mark.parametrize(("plan", "own_load"), [("full", 0), ("full", 0.1 + 0.03j), ("ami", 0)])
def test_the_filter_on_cliques_stays_near_the_exact_one(plan, own_load):
    case = star(40, own_load)
    readings = pydsse.simulate(case, plan=plan, duration_s=3, truth="python").readings
    assert_alike(*both(case, readings), 0.1)
