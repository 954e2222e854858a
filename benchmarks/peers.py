"""The same network and readings in power-grid-model and in pandapower.

The tests use these as oracles too. Both take voltage magnitudes and pairs of P and Q, in pu.
"""

import warnings

import numpy as np
import power_grid_model as pgm

from pydsse.grid import case as mp
from pydsse.metering.meters import Kind

VOLTS = 1e4  # every bus gets this base voltage, which changes nothing in per unit


def _pairs(meters):
    """Index of each P reading, and of the Q reading that follows it."""
    active = np.flatnonzero(meters.are(Kind.P_INJ, Kind.P_FLOW))
    assert (meters.kind[active + 1] == meters.kind[active] + 1).all()
    return active, active + 1


class PowerGridModel:
    def __init__(self, network, meters, sigma):
        self._network, self._next_id = network, 0
        self._watts = 1e6 * network.case.base_mva
        self._p, self._q = _pairs(meters)
        self._vm = np.flatnonzero(meters.are(Kind.VM))
        data = {"node": self._component("node", network.size, u_rated=VOLTS)}
        data |= self._equipment()
        branch, bus = meters.branch[self._p], meters.node[self._p]
        side = np.where(
            network.from_node[branch] == bus,
            pgm.MeasuredTerminalType.branch_from,
            pgm.MeasuredTerminalType.branch_to,
        )
        data["sym_power_sensor"] = self._component(
            "sym_power_sensor",
            len(self._p),
            measured_object=np.where(branch >= 0, data["generic_branch"]["id"][branch], bus),
            measured_terminal_type=np.where(branch >= 0, side, pgm.MeasuredTerminalType.node),
            p_sigma=sigma[self._p] * self._watts,
            q_sigma=sigma[self._q] * self._watts,
        )
        data["sym_voltage_sensor"] = self._component(
            "sym_voltage_sensor",
            len(self._vm),
            measured_object=meters.node[self._vm],
            u_sigma=sigma[self._vm] * VOLTS,
        )
        self._model = pgm.PowerGridModel(data)

    def _component(self, name, count, **fields):
        array = pgm.initialize_array("input", name, count)
        array["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for field, values in fields.items():
            array[field] = values
        return array

    def _equipment(self):
        network, ohms = self._network, VOLTS**2 / self._watts
        branch, bus = network.case.branch[network.branch_rows], network.case.bus[network.bus_rows]
        shunts = np.flatnonzero(bus[:, [mp.GS, mp.BS]].any(axis=1))
        loads = np.flatnonzero(~network.zero_injection)
        return {
            "generic_branch": self._component(
                "generic_branch",
                len(branch),
                from_node=network.from_node,
                to_node=network.to_node,
                from_status=network.closed,
                to_status=network.closed,
                r1=branch[:, mp.BR_R] * ohms,
                x1=branch[:, mp.BR_X] * ohms,
                g1=0,
                b1=branch[:, mp.BR_B] / ohms,
                k=np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP]),
                theta=np.radians(branch[:, mp.SHIFT]),
            ),
            "shunt": self._component(
                "shunt",
                len(shunts),
                node=shunts,
                status=1,
                g1=bus[shunts, mp.GS] * 1e6 / VOLTS**2,
                b1=bus[shunts, mp.BS] * 1e6 / VOLTS**2,
            ),
            "source": self._component("source", len(network.ref), node=network.ref, status=1),
            "sym_load": self._component("sym_load", len(loads), node=loads, status=1, type=0),
        }

    def batch(self, value):
        """Readings `(snapshots, meters)` in the peer's own fastest form."""
        return {
            "sym_power_sensor": {
                "p_measured": np.ascontiguousarray(value[:, self._p] * self._watts),
                "q_measured": np.ascontiguousarray(value[:, self._q] * self._watts),
            },
            "sym_voltage_sensor": {"u_measured": np.ascontiguousarray(value[:, self._vm] * VOLTS)},
        }

    def estimate(self, batch, method="newton_raphson", threads=1, tolerance=1e-8):
        nodes = self._model.calculate_state_estimation(
            update_data=batch,
            symmetric=not self._network.has_phases,
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=100,
            threading=threads if threads > 1 else -1,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return nodes["u_pu"], nodes["u_angle"]

    def voltage(self, result):
        """Complex voltages, turned so that each reference bus has the case's angle."""
        network, voltage = self._network, result[0] * np.exp(1j * result[1])
        reference = voltage[:, network.angle_reference[network.island]]
        return voltage * np.abs(reference) / reference * network.flat_voltage


class Pandapower:
    """For feeders of plain lines."""

    def __init__(self, network, meters, value, sigma):
        import pandapower as pp

        base, kv = network.case.base_mva, VOLTS / 1e3
        self._net = net = pp.create_empty_network(sn_mva=base)
        pp.create_buses(net, network.size, vn_kv=kv)
        pp.create_ext_grid(net, int(network.ref[0]))
        pp.create_loads(net, np.flatnonzero(network.load), p_mw=1e-3)
        # pandapower raises any σ below 1e-5 pu. A common factor avoids that, and keeps the optimum.
        sigma = sigma * max(1, 2e-5 / sigma.min())
        ohms = kv**2 / base / network.series[network.closed]
        pp.create_lines_from_parameters(
            net, *network.closed_ends.T, 1.0, ohms.real, ohms.imag, 0.0, 1.0
        )
        for kind, bus, branch, z, s in zip(
            meters.kind, meters.node, meters.branch, value, sigma, strict=True
        ):
            name = "v" if kind == Kind.VM else "p" if kind in (Kind.P_INJ, Kind.P_FLOW) else "q"
            if kind == Kind.VM:
                pp.create_measurement(net, name, "bus", z, s, int(bus))
            elif branch < 0:  # pandapower counts consumption as positive
                pp.create_measurement(net, name, "bus", -z * base, s * base, int(bus))
            else:
                side = "from" if network.from_node[branch] == bus else "to"
                line = int(network.closed[:branch].sum())
                pp.create_measurement(net, name, "line", z * base, s * base, line, side)

    def estimate(self, tolerance=1e-8, **options):
        from pandapower.estimation import estimate

        with warnings.catch_warnings(action="ignore"):
            estimate(self._net, init="flat", tolerance=tolerance, zero_injection=None, **options)
        result = self._net.res_bus_est
        return (result["vm_pu"] * np.exp(1j * np.radians(result["va_degree"]))).to_numpy()


def three_phase_case(case, zero_ratio=3.0):
    """A feeder of plain lines with three phases and that z0/z1. Each load is split at random."""
    bus, branch = case.bus, case.branch[case.branch[:, mp.BR_STATUS] != 0]
    ones, lines, base_kv = np.ones(len(bus)), np.arange(len(branch)) + 1, VOLTS / 1e3
    ohms = branch[:, [mp.BR_R, mp.BR_X], None] * base_kv**2 / case.base_mva
    impedance = ohms * ((zero_ratio - 1) / 3 + np.array([1, 0, 0, 1, 0, 1]))
    kw = 1e3 * bus[:, [mp.PD]] * np.random.default_rng(0).dirichlet([8, 8, 8], len(bus))
    factor = np.cos(np.arctan2(bus[:, [mp.QD] * 3], bus[:, [mp.PD] * 3]))
    return {
        "name": f"{case.name} with three phases",
        "freq": 50,
        "basekVA": 1e3,
        "bus3p": np.column_stack([bus[:, :2], np.outer(ones, [base_kv, 1, 1, 1, 0, -120, 120])]),
        "line3p": np.column_stack([lines, branch[:, :2], lines**0, lines, lines**0]),
        "lc": np.column_stack([lines, impedance.reshape(-1, 12), np.zeros((len(lines), 6))]),
        "load3p": np.column_stack([bus[:, 0], bus[:, 0], ones, kw, factor]),
        "gen3p": [[1, bus[bus[:, mp.BUS_TYPE] == mp.REF, 0][0], 1, 1, 1, 1, *[0] * 6]],
    }


class AsymmetricPowerGridModel(PowerGridModel):
    """For a `three_phase_case`, with each meter on all three phases.

    The source's voltage needs its angles, with the σ of its magnitudes: without them, the peer
    leaves the angles between the phases to the lines' mutual coupling.
    """

    def __init__(self, network, meters, sigma):
        self._network, self._next_id, self._watts = network, 0, 1e6 * network.case.base_mva
        bus, line = network.bus_of[meters.node], np.append(network.element, -1)[meters.branch]
        order = np.lexsort((network.phase[meters.node], bus, line))
        kinds = [(Kind.P_INJ, Kind.P_FLOW), (Kind.Q_INJ, Kind.Q_FLOW), (Kind.VM,)]
        self._p, self._q, self._vm, self._va = (
            order[meters.are(*own)[order]].reshape(-1, 3) for own in [*kinds, (Kind.VA,)]
        )
        data = {"node": self._component("node", network.size // 3, u_rated=VOLTS)}
        data |= self._equipment()
        at, own, kind = bus[self._p[:, 0]], line[self._p[:, 0]], pgm.MeasuredTerminalType
        side = np.where(data["line"]["from_node"][own] == at, kind.branch_from, kind.branch_to)
        data["asym_power_sensor"] = self._component(
            "asym_power_sensor",
            len(at),
            measured_object=np.where(own >= 0, data["line"]["id"][own], at),
            measured_terminal_type=np.where(own >= 0, side, kind.node),
            p_sigma=sigma[self._p] * self._watts,
            q_sigma=sigma[self._q] * self._watts,
        )
        data["asym_voltage_sensor"] = self._component(
            "asym_voltage_sensor",
            len(self._vm),
            measured_object=bus[self._vm[:, 0]],
            u_sigma=sigma[self._vm[:, 0]] * VOLTS / np.sqrt(3),
        )
        self._model = pgm.PowerGridModel(data)

    def _equipment(self):
        network = self._network
        codes, loads = network.circuit.matrices["lc"], np.flatnonzero(~network.zero_injection[::3])
        (own_r, mutual_r), (own_x, mutual_x) = codes[:, 1:3].T, codes[:, 7:9].T
        return {
            "line": self._component(
                "line",
                len(codes),
                from_node=network.from_node[::3] // 3,
                to_node=network.to_node[::3] // 3,
                **dict.fromkeys(("from_status", "to_status"), 1),
                r1=own_r - mutual_r,
                r0=own_r + 2 * mutual_r,
                x1=own_x - mutual_x,
                x0=own_x + 2 * mutual_x,
                **dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0),
            ),
            "source": self._component("source", 1, node=network.ref[0] // 3, status=1),
            "asym_load": self._component("asym_load", len(loads), node=loads, status=1, type=0),
        }

    def batch(self, value):
        powers = {"p_measured": self._p, "q_measured": self._q}
        angles = np.ascontiguousarray(value[:, self._va])
        volts = np.ascontiguousarray(value[:, self._vm] * VOLTS / np.sqrt(3))
        return {
            "asym_power_sensor": {
                name: np.ascontiguousarray(value[:, own] * self._watts)
                for name, own in powers.items()
            },
            "asym_voltage_sensor": {"u_measured": volts, "u_angle_measured": angles},
        }

    def voltage(self, result):
        voltage = (result[0] * np.exp(1j * result[1])).reshape(len(result[0]), -1)
        return voltage * np.exp(-1j * np.angle(voltage[:, self._network.angle_reference]))
