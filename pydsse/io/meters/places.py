"""Finds the place that a row's kind, bus, to_bus, branch and phase describe."""

import re
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydsse.errors import listing, suggestion
from pydsse.grid import case as mp
from pydsse.grid.circuit import GROUND
from pydsse.grid.network import Network
from pydsse.io.tables.chunks import tidy
from pydsse.metering.meters import (
    CURRENTS,
    FLOWS,
    KIND_NAMES,
    OWN,
    PHASE,
    POSITIONS,
    POWERS,
    TOTAL,
    Kind,
)
from pydsse.metering.parts import ends_of_bank

#: A bus or a branch as it is written. 0 means not given.
Label = int | str
PHASE_REMEDY = "phase must be a, b, c, ab, bc, ca or empty"
_LETTERS = str.maketrans("123", "abc")


class BadMeterError(Exception):
    """What is wrong with one description of a meter."""


class Place(NamedTuple):
    """A quantity in the case's own terms. Once it is found, `branch` counts rows from 1."""

    kind: int
    bus: Label
    to_bus: Label
    branch: Label
    phase: str = ""


def _letters(text: str) -> str:
    plain = re.sub(r"^phase_?|_0$", "", tidy(text))
    return re.sub(r"[l_]", "", plain.removeprefix("total")).translate(_LETTERS)


def usual_phase(text: str) -> str | None:
    """Such as "a" for 1, 1.0 or L1, and "bc" for 2.3 or B-C. "an" stays; None if it is no phase."""
    plain = re.sub(r"^([abc])g$", r"\1n", _letters(text))
    if plain in ("", "abc"):
        return ""
    return plain if re.fullmatch(r"([abc])(?!\1)[abcn]?", plain) else None


def check_form(place: Place) -> None:
    kind, on_branch = place.kind, place.to_bus or place.branch
    if not place.bus:
        raise BadMeterError("bus is empty or below 1; use the case's own bus numbers")
    if kind in FLOWS and not on_branch:
        raise BadMeterError("a flow needs its to_bus")
    if kind in POSITIONS and not on_branch:
        raise BadMeterError(f"a {KIND_NAMES[kind]} belongs to a branch, and needs its to_bus")
    if on_branch and kind not in (*FLOWS, *CURRENTS, *POSITIONS):
        raise BadMeterError(f"{KIND_NAMES[kind]} belongs to a bus; empty its to_bus and branch")


def _path(place: Place) -> str:
    return f"bus {place.bus}" + (f" to bus {place.to_bus}" if place.to_bus else "")


def _no_branch(place: Place) -> BadMeterError:
    subject = f"branch {place.branch} does not join" if place.branch else "no branch joins"
    return BadMeterError(f"{subject} {_path(place)} in the case")


def _parallel(names: list[Label], place: Place) -> BadMeterError:
    return BadMeterError(
        f"parallel branches {listing(names)} join {_path(place)}; say which in a column 'branch'"
    )


class BalancedPlaces:
    def __init__(self, network: Network) -> None:
        self._network, self._buses = network, set(network.bus_label.tolist())

    def _bus(self, written: Label) -> Label:
        """Its label, which in a pandapower net may be 0."""
        network = self._network
        if written in self._buses:
            return written
        if isinstance(written, str) and (node := network.index_of(written)) >= 0:
            return network.bus_label.item(node)
        names = [name.lower() for name in network.case.bus_names]
        if names.count(str(written)) > 1:
            raise BadMeterError(f"several buses have the name {written}; give its number")
        hint = f".{suggestion(str(written), names)}".removesuffix(".") * isinstance(written, str)
        raise BadMeterError(
            f"unknown bus {str(written)[:40]}: {network.case.name} has no such energised bus{hint}"
        )

    def find(self, place: Place) -> Place:
        bus, to_bus = self._bus(place.bus), self._bus(place.to_bus) if place.to_bus else None
        on_branch = place.to_bus or place.branch
        return Place(place.kind, bus, 0, self._branch(place, bus, to_bus) if on_branch else 0)

    @cached_property
    def _branches_at(self) -> dict[Label, list[tuple[int, Label, bool]]]:
        """For each bus: the row, far bus and state of each of its branches."""
        closed = set(self._network.branch_rows[self._network.closed].tolist())
        at, case = defaultdict(list), self._network.case
        label = dict(zip(case.bus[:, mp.BUS_I].tolist(), case.bus_labels.tolist(), strict=True))
        for row, (a, b) in enumerate((label[a], label[b]) for a, b in case.branch[:, :2].tolist()):
            at[a].append((row + 1, b, row in closed))
            at[b].append((row + 1, a, row in closed))
        return at

    @cached_property
    def _labels(self) -> list[Label]:
        """What readings call each branch, from the row 1 on."""
        case = self._network.case
        return [0, *(case.foreign.branch_names if case.foreign else range(1, len(case.branch) + 1))]

    def _is_named(self, row: int, written: Label) -> bool:
        """A net's branch also goes by its index alone."""
        label = str(self._labels[row])
        return not written or str(written) in (label, label.partition(".")[2])

    def _branch(self, place: Place, bus: Label, to_bus: Label | None) -> int:
        fitting = [
            (row, closed)
            for row, far, closed in self._branches_at[bus]
            if to_bus in (None, far) and self._is_named(row, place.branch)
        ]
        closed = [row for row, is_closed in fitting if is_closed]
        rows = closed or [row for row, _ in fitting]  # an open branch may close later
        if len(rows) > 1:
            raise _parallel([self._labels[row] for row in rows], place)
        if not rows:
            raise _no_branch(place)
        if not closed and not self._can_close(rows[0]):
            raise BadMeterError(
                f"the open branch from {_path(place)} has no impedance, or ends at an isolated "
                "bus; mend it in the case, or drop the reading"
            )
        return rows[0]

    def _can_close(self, row: int) -> bool:
        impedance = self._network.case.branch[row - 1, [mp.BR_R, mp.BR_X]]
        return row - 1 in self._network.branch_rows and bool(impedance.any())


class _End(NamedTuple):
    branch: int
    phase: str
    far: int  # the first node of the bus at its other end


class PhasePlaces:
    """An empty phase is the only one that there is, or else the total of a power."""

    def __init__(self, network: Network) -> None:
        self._network, self._node = network, dict[tuple[Label, str], int]()
        self._phases: dict[Label, str] = defaultdict(str)
        buses = network.bus_label[: network.shown].tolist()
        for node, key in enumerate(zip(buses, network.phase_name, strict=False)):
            self._node[key] = node
            self._phases[key[0]] += key[1]
        self._by_text = {str(bus): bus for bus in self._phases}

    def _bus(self, written: Label) -> Label:
        if (text := str(written).lower()) in self._by_text:
            return self._by_text[text]
        bus, _, nodes = text.partition(".")
        has_phase = bus in self._by_text and bool(usual_phase(nodes))
        hint = f". Give {bus} as the bus, and {nodes} as the phase" * has_phase
        hint = hint or f".{suggestion(text, self._by_text)}".removesuffix(".")
        raise BadMeterError(
            f"unknown bus {text[:40]}: {self._network.case.name} has no such energised bus{hint}"
        )

    @cached_property
    def _ends_at(self) -> dict[Label, list[_End]]:
        network, at = self._network, defaultdict(list)
        nodes = np.array([network.from_node, network.to_node])
        for side, branch in np.argwhere(network.has_end).tolist():
            node, far = nodes[side, branch], network.bus_label[nodes[1 - side, branch]]
            at[network.bus_label[node]].append(_End(branch, network.phase_name[node], far))
        return at

    def find(self, written: Place) -> Place:
        if (phase := usual_phase(written.phase)) is None:
            raise BadMeterError(PHASE_REMEDY)
        bus, to_bus = self._bus(written.bus), written.to_bus and self._bus(written.to_bus)
        place, phases = Place(written.kind, bus, to_bus, written.branch, phase), self._phases[bus]
        if lacking := [each for each in phase.removesuffix("n") if each not in phases]:
            raise BadMeterError(f"bus {bus} has no phase {lacking[0]}, only {listing(phases)}")
        if _letters(written.phase).endswith("g") and self._has_neutral(bus, phase[0]):
            return self._to_ground(place)
        if to_bus or place.branch:
            return self._on_branch(place._replace(phase=phase.removesuffix("n")))
        if place.kind in (Kind.VM, Kind.VA):
            place = place._replace(phase=phase.removesuffix("n"))
        return self._of_port(self._with_phase(place, phases))

    def _has_neutral(self, bus: Label, phase: str) -> bool:
        return bool(self._network.neutrals.of_node[self._node[bus, phase]] != GROUND)

    @staticmethod
    def _to_ground(place: Place) -> Place:
        if place.kind not in (Kind.VM, Kind.VA):
            raise BadMeterError(
                f"bus {place.bus} has a neutral, and only a voltage can be read against the ground "
                f"there; give the phase as {place.phase}"
            )
        return place._replace(phase=f"{place.phase[0]}g")

    @staticmethod
    def _with_phase(place: Place, phases: str) -> Place:
        if place.phase or (len(phases) > 1 and place.kind in (*POWERS, *POSITIONS)):
            return place
        if len(phases) > 1:
            raise BadMeterError(
                f"{KIND_NAMES[place.kind]} needs its phase, as only powers have a total; put "
                f"{listing(phases)} or a pair such as {phases[:2]} in a column 'phase'"
            )
        return place._replace(phase=phases)

    def _of_port(self, place: Place) -> Place:
        """An injection between two phases is that of the load which the case has there."""
        network = self._network
        if len(place.phase) < 2 or place.kind in (Kind.VM, Kind.VA):
            return place
        port = self._ports.get((place.bus, place.phase))
        if port is None and place.kind in POWERS:
            port = self._ports.get((place.bus, place.phase[::-1]))
        if port is not None:
            return place._replace(phase=network.port_name[port])
        if place.phase.endswith("n"):
            return place._replace(phase=place.phase[0])
        own = [phase for bus, phase in self._ports if bus == place.bus]
        raise BadMeterError(
            f"the case has no load between the phases {place.phase} of bus {place.bus}"
            + f", only on {listing(own)}" * bool(own)
            + "; add it to the case, or give each phase's reading or the total"
        )

    @cached_property
    def _ports(self) -> dict[tuple[Label, str], int]:
        """Those that are not simply a phase of their bus, and that have a load."""
        network = self._network
        own = np.flatnonzero(~network.is_plain & ~network.always_zero)
        keys = zip(network.bus_label[own].tolist(), network.port_name[own], strict=True)
        return dict(zip(keys, own.tolist(), strict=True))

    def _fitting_ends(self, place: Place) -> list[_End]:
        labels, name = self._network.branch_label, str(place.branch).lower()
        ends = [end for end in self._ends_at[place.bus] if place.to_bus in (0, end.far)]
        if place.branch:
            labelled = ((end, labels[end.branch]) for end in ends)
            ends = [end for end, label in labelled if name in (label, label.partition(".")[2])]
        if not ends and name.startswith(("capacitor.", "reactor.")):
            raise BadMeterError(f"{name} is no branch; set a shunt's state in the case")
        if not ends:
            raise _no_branch(place)
        own = [end for end in ends if place.phase[:1] in ("", end.phase)]
        if not own:
            phases = listing(dict.fromkeys(end.phase for end in ends))
            raise BadMeterError(f"the branch from {_path(place)} has only the phase {phases}")
        return [end for end in own if self._network.closed[end.branch]] or own

    def _on_branch(self, place: Place) -> Place:
        network, ends = self._network, self._fitting_ends(place)
        if place.kind in CURRENTS and len(place.phase) > 1:
            raise BadMeterError("a branch's current flows on one phase; give that one")
        place = self._with_phase(place, "".join(dict.fromkeys(end.phase for end in ends)))
        branches = np.array([end.branch for end in ends])
        is_total, first = not place.phase and place.kind in FLOWS, branches.min()
        if len(np.unique((network.bank if is_total else network.leader)[branches])) > 1:
            raise _parallel(list(dict.fromkeys(network.branch_label[branches])), place)
        node = self._node[place.bus, ends[0].phase]
        if is_total and place.branch and len(ends_of_bank(network, node, first)[0]) > len(ends):
            raise BadMeterError(
                f"{place.branch} is one of a bank, which has only one total; empty its branch"
            )
        if place.kind in POSITIONS:
            first, place = network.leader[first], place._replace(phase="")
        return place._replace(to_bus=0, branch=int(network.branch_rows[first]) + 1)

    def node_and_across(self, place: Place, branch: int) -> tuple[int, int]:
        """Of a place that was found, and whose branch has this index in the network, or -1."""
        network, bus, phase = self._network, place.bus, place.phase
        if not phase and branch >= 0:
            ends = network.from_node[branch], network.to_node[branch]
            node = ends[int(network.bus_label[ends[0]] != bus)]
            return node, TOTAL if place.kind in FLOWS else OWN
        if not phase:
            return self._node[bus, self._phases[bus][0]], TOTAL
        node, is_injected = self._node[bus, phase[0]], branch < 0 and place.kind > Kind.VA
        if len(phase) == 1:
            return node, PHASE if is_injected and not network.is_plain[node] else OWN
        if phase.endswith("g"):
            return node, PHASE
        if is_injected:
            return self._ports[bus, phase], OWN
        return node, self._node.get((bus, phase[1]), GROUND)
