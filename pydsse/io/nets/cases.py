"""A pandapower net as a case that keeps all its buses, and all its switches between them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pydsse.arrays import Bools, Complexes, Floats, Ints, Texts
from pydsse.errors import InputError, listing
from pydsse.grid import case as mp
from pydsse.grid.case import Case, case_from_dict
from pydsse.grid.conductors import components
from pydsse.grid.foreign import BRANCH_NAMES, Foreign
from pydsse.grid.powerflow import ReferenceFlow
from pydsse.io.nets.solving import drop_idle_switches, hold_generators, solved_net, whole_matrices

#: A switch without impedance gets the reactance across which all the load of its voltage level and
#: of those below would drop this much.
_SWITCH_DROP_PU, _LEAST_LOAD_PU = 2e-8, 1e-4
_USUAL_LIMITS = {"max_vm_pu": 1.1, "min_vm_pu": 0.9}
_WINDINGS = ("hv", "mv", "lv")
_SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_LEFT_OUT = ("asymmetric_load", "asymmetric_sgen")


def _place(geo: object) -> tuple[float, float]:
    try:
        x, y = json.loads(str(geo))["coordinates"][:2]
        return float(x), float(y)
    except ValueError, KeyError, TypeError:
        return np.nan, np.nan


def _phasors(results: pd.DataFrame, infix: str = "") -> Complexes:
    vm, va = (
        results[f"{name}{infix}_{unit}"].to_numpy(float)
        for name, unit in (("vm", "pu"), ("va", "degree"))
    )
    return vm * np.exp(1j * np.radians(va))


class _NetReader:
    def __init__(self, net: Any, name: str) -> None:
        self._net, self._name, self.notes = solved_net(net, name), name, list[str]()
        drop_idle_switches(self._net)
        if hold_generators(self._net):
            self.notes.append(
                "Generators that reach a limit or share the slack keep the power and the voltage "
                "of `runpp`."
            )
        self._ppc, self._lookups = whole_matrices(self._net, name)
        self._bus, self._branch = (
            self._ppc["bus"].real[:, :13].copy(),
            self._ppc["branch"].real.copy(),
        )
        self._ends = self._branch[:, :2].astype(int)
        #: The row of each of the net's buses.
        self._rows = self._lookups["bus"][self._net.bus.index]
        self._elements = pd.concat(self._branch_elements(), ignore_index=True)

    def _branch_elements(self) -> Iterator[pd.DataFrame]:
        """A row for each branch: its kind, its table and index, whether it serves, its rating."""
        for table, (first, end) in self._lookups["branch"].items():
            rows = (
                self._net[table][self._net.switch["et"] == "b"]
                if table == "switch"
                else self._net[table]
            )
            kv = self._bus[self._ends[first:end, 0], mp.BASE_KV]
            for winding in _WINDINGS if table == "trafo3w" else ("",):
                kind = BRANCH_NAMES.index(f"{table}.{{}}.{winding}".removesuffix("."))
                is_on = rows["closed" if table == "switch" else "in_service"].astype(bool)
                own = {"kind": kind, "table": table, "number": rows.index, "is_on": is_on}
                yield pd.DataFrame(own | {"mva": self._rating(table, rows, winding, kv)})

    @staticmethod
    def _rating(table: str, rows: pd.DataFrame, winding: str, kv: Floats) -> Any:
        if table in ("line", "trafo"):
            mva = np.sqrt(3) * kv * rows["max_i_ka"] if table == "line" else rows["sn_mva"]
            return mva * rows["parallel"] * rows["df"]
        return rows[f"sn_{winding}_mva"] if winding else 0.0

    def _open_ends(self) -> Bools:
        """`(branches, 2)`: by a switch, or by a bus that is out of service."""
        switches, own = self._net.switch, self._elements
        switches = switches[~switches["closed"].astype(bool)]
        opened = set(
            zip(
                switches["et"],
                switches["element"],
                self._lookups["bus"][switches["bus"].to_numpy(int)],
                strict=True,
            )
        )
        kinds = own["table"].map(_SWITCH_TYPES)
        is_open = [
            [key in opened for key in zip(kinds, own["number"], end, strict=True)]
            for end in self._ends.T
        ]
        is_off = np.isin(self._ends, self._rows[~self._net.bus["in_service"].to_numpy(bool)])
        is_off |= is_off.any(axis=1, keepdims=True) & (own["table"] != "line").to_numpy()[:, None]
        return np.array(is_open, dtype=bool).T | is_off | ~own["is_on"].to_numpy()[:, None]

    def _check_branches(self, is_closed: Bools) -> None:
        from pandapower.pypower import idx_brch as pp

        is_skew = self._branch[:, [pp.BR_R_ASYM, pp.BR_X_ASYM]].any(axis=1) & is_closed
        for is_faulty, cause in (
            (is_skew, "differs with the direction, which is not modelled. Give it one impedance"),
            (np.equal(*self._ends.T), "joins a bus to itself. Drop it, or mend its buses"),
        ):
            if is_faulty.any():
                names = listing(self._names()[is_faulty], 6)
                raise InputError(f"Case {self._name}: {names} {cause}.")

    @np.errstate(all="ignore")  # a branch that is out of service may lack its impedance
    def _end_shunts(self, is_open: Bools) -> Complexes:
        """As the columns of a `Foreign`. A branch with one open end is a shunt at the other."""
        from pandapower.pypower import idx_brch as pp
        from pandapower.pypower.makeYbus import branch_vectors

        branch = self._branch
        has_impedance = np.hypot(branch[:, mp.BR_R], branch[:, mp.BR_X]) > 0
        vectors = np.full((4, len(branch)), np.nan, complex)
        vectors[:, has_impedance] = branch_vectors(branch[has_impedance], has_impedance.sum())
        to, at_from, forth, back = vectors
        conductance, turns = (
            branch[:, pp.BR_G],
            np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP]),
        )
        at_to = conductance + branch[:, pp.BR_G_ASYM] + 1j * branch[:, pp.BR_B_ASYM]
        hanging = np.column_stack([at_from - forth * back / to, to - forth * back / at_from])
        is_charged = not self._net._options.get("neglect_open_switch_branches")
        hanging = np.where(~is_open & is_open[:, ::-1] & is_charged, hanging, 0)
        return np.nan_to_num(np.column_stack([conductance / turns**2 / 2, at_to / 2, hanging]))

    def _names(self) -> Texts:
        return Foreign(self._bus, self._elements[["kind", "number"]].to_numpy()).branch_names

    def _follow_voltages(self) -> None:
        """A load that depends on its voltage gets the power that it draws in the solution."""
        from pandapower.pypower import idx_bus as pp

        fused = self._net._ppc["bus"][self._net._pd2ppc_lookups["bus"][self._net.bus.index]].real
        vm = self._net.res_bus["vm_pu"].reindex(self._net.bus.index).fillna(1).to_numpy()[:, None]
        current, impedance = fused[:, [pp.CID_P, pp.CID_Q]], fused[:, [pp.CZD_P, pp.CZD_Q]]
        if current.any() or impedance.any():
            self._bus[self._rows, mp.PD : mp.QD + 1] *= (
                1 + current * (vm - 1) + impedance * (vm**2 - 1)
            )
            self.notes.append("Loads that depend on their voltage keep the power of `runpp`.")

    def _generators(self) -> Floats:
        """pandapower counts a static generator as a negative load. Here it is one of these."""
        gen, bus = self._ppc["gen"].real[:, :10].copy(), self._bus
        gen[:, mp.PG : mp.QG + 1] = np.nan_to_num(gen[:, mp.PG : mp.QG + 1])
        static = self._net.sgen[self._net.sgen["in_service"].astype(bool)]
        rows = self._lookups["bus"][static["bus"].to_numpy(int)]
        more = np.zeros((len(static), 10))
        more[:, mp.GEN_BUS], more[:, [mp.VG, mp.GEN_STATUS]] = rows, 1
        more[:, [mp.PG, mp.QG]] = static[["p_mw", "q_mvar"]].mul(static["scaling"], axis=0)
        more = more[bus[rows, mp.BUS_TYPE] == mp.PQ]
        np.add.at(
            bus[:, mp.PD : mp.QD + 1], more[:, mp.GEN_BUS].astype(int), more[:, [mp.PG, mp.QG]]
        )
        bus[:, mp.PD : mp.QD + 1] = bus[:, mp.PD : mp.QD + 1].round(13)
        return np.vstack([gen, more])

    def _idealise_switches(self, gen: Floats) -> None:
        own, bus, switches = self._elements, self._bus, self._net.switch
        is_ideal = (own["table"] == "switch") & own["number"].isin(
            switches.index[~(switches["z_ohm"] > 0)]
        )
        mva = np.hypot(bus[:, mp.PD], bus[:, mp.QD]) + np.bincount(
            gen[:, mp.GEN_BUS].astype(int), np.abs(gen[:, mp.PG]), len(bus)
        )
        levels, level = np.unique(bus[:, mp.BASE_KV], return_inverse=True)
        below = np.cumsum(np.bincount(level, mva, len(levels)))[level] / self._ppc["baseMVA"]
        self._branch[is_ideal, mp.BR_R] = 0
        self._branch[is_ideal, mp.BR_X] = _SWITCH_DROP_PU / below[self._ends[is_ideal, 0]].clip(
            min=_LEAST_LOAD_PU
        )

    def _inner_rows(self, table: str) -> Ints:
        """Of the points inside the elements of this table."""
        first = self._lookups["branch"].get(table, (0, 0))[0]
        return self._ends[first : first + len(self._net[table]), 1]

    def _describe_buses(self) -> tuple[Floats, list[str]]:
        """As the columns of a `Foreign`, and their names."""
        buses, count = self._net.bus, len(self._bus)
        described, names = np.full((count, 4), np.nan), np.full(count, "", dtype=object)
        described[:, 1] = is_inside = ~np.isin(np.arange(count), self._rows)
        described[self._rows, 0], names[self._rows] = (
            buses.index,
            buses["name"].fillna("").astype(str),
        )
        described[is_inside, 0] = buses.index.max() + 1 + np.arange(is_inside.sum())
        described[self._rows, 2:] = [_place(geo) for geo in buses.get("geo", buses["name"])]
        for table in ("trafo3w", "xward"):
            names[self._inner_rows(table)] = [f"inside {table}.{n}" for n in self._net[table].index]
        for column, (key, usual) in zip((mp.VMAX, mp.VMIN), _USUAL_LIMITS.items(), strict=True):
            given = buses.get(key, pd.Series(np.nan, buses.index))
            self._bus[:, column] = 0
            self._bus[self._rows, column] = given.where((given > 0) & (given < 2), usual)
        return described, names.tolist()

    def _isolate(self, is_closed: Bools) -> None:
        island, role = (
            components(len(self._bus), *self._ends[is_closed].T),
            self._bus[:, mp.BUS_TYPE],
        )
        role[self._rows[~self._net.bus["in_service"].to_numpy(bool)]] = mp.ISOLATED
        role[~np.isin(island, island[role == mp.REF])] = mp.ISOLATED

    def case(self) -> Case:
        self._follow_voltages()
        gen, is_open, own = self._generators(), self._open_ends(), self._elements
        shunts, is_closed = self._end_shunts(is_open), np.asarray(~is_open.any(axis=1))
        self._check_branches(is_closed)
        self._idealise_switches(gen)
        self._isolate(is_closed)
        described, names = self._describe_buses()
        foreign = Foreign(
            described, np.column_stack([own["kind"], own["number"], shunts.view(float)])
        )
        bus, branch = self._bus, np.nan_to_num(self._branch[:, :11])
        mp.add_shunts(bus, self._ends, self._ppc["baseMVA"] * foreign.end_shunts(is_closed))
        branch[:, mp.BR_STATUS], branch[:, mp.RATE_A : mp.TAP] = is_closed, 0
        branch[:, mp.RATE_A] = own["mva"].astype(float).fillna(0)
        branch[~own["table"].str.startswith("trafo") & (branch[:, mp.TAP] == 1), mp.TAP] = 0
        for matrix, columns in (
            (bus, [mp.BUS_I]),
            (gen, [mp.GEN_BUS]),
            (branch, [mp.F_BUS, mp.T_BUS]),
        ):
            matrix[:, columns] = foreign.bus_index[matrix[:, columns].astype(int)] + 1
        mpc = {"baseMVA": self._ppc["baseMVA"], "bus": bus, "gen": gen, "branch": branch}
        mpc |= {
            "bus_name": names,
            "pandapower_bus": foreign.bus,
            "pandapower_branch": foreign.branch,
        }
        return case_from_dict(mpc, self._name, [*self.notes, *self._left_out()])

    def _left_out(self) -> Iterator[str]:
        if any(len(self._net.get(table, ())) for table in _LEFT_OUT):
            yield "Asymmetric loads and generators count with the sum of their phases."
        if len(self._net.get("controller", ())):
            yield "The net's controllers are not run. Its taps and set points stay as they are."

    def reference(self) -> ReferenceFlow:
        """With a voltage for each row of the case's buses."""
        net, voltage, flows = (
            self._net,
            np.full(len(self._bus), np.nan, complex),
            dict[int | str, Complexes](),
        )
        voltage[self._rows] = _phasors(net.res_bus.reindex(net.bus.index))
        for table in ("trafo3w", "xward"):
            voltage[self._inner_rows(table)] = _phasors(net[f"res_{table}"], "_internal")
        for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            results = net[f"res_{table}"]
            mva = np.array([results[f"p_{s}_mw"] + 1j * results[f"q_{s}_mvar"] for s in sides]).T
            flows |= {
                f"{table}.{n}": own / net.sn_mva for n, own in zip(results.index, mva, strict=True)
            }
        return ReferenceFlow(True, voltage, flows)


def case_of_net(net: Any, name: str) -> tuple[Case, ReferenceFlow]:
    """And the solution of `runpp`. The net itself is not changed."""
    reader = _NetReader(net, name)
    case, reference = reader.case(), reader.reference()
    is_live = case.bus[:, mp.BUS_TYPE] != mp.ISOLATED
    return case, reference._replace(voltage=reference.voltage[is_live])
