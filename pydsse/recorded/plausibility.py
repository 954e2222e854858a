"""Warnings about readings that are valid but look like a slip, beside what the case expects."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.errors import DivergedError, listing
from pydsse.estimation.model import Additions, FeederModel
from pydsse.events.fit.fitter import Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.grid.build import case_voltage
from pydsse.grid.network import Network
from pydsse.metering.equations import Equations, with_offsets
from pydsse.metering.meters import (
    ANGLES,
    CURRENTS,
    FLOWS,
    INJECTIONS,
    OWN,
    PHASE,
    POSITIONS,
    POWERS,
    Kind,
    Meters,
)
from pydsse.metering.observability import lone_magnitudes, without_direction

#: How many times too large or too small the readings of a kind must be, and a single one.
_OF_KIND, _OF_ONE = 30.0, 200.0
_MOST = 0.7  # of a group, that must have the other sign
_CLEAR = 3.0  # standard deviations, for a reading to have a sign at all
_SEVERAL = 3
_USUAL_OFF = 0.1  # the share by which usual powers, of different times, may disagree
_SMALL = 0.02  # of the typical load: the case expects nothing in particular below this
_PLURALS = {Kind.P_INJ: "active injections", Kind.Q_INJ: "reactive injections"}
_PLURALS |= {Kind.P_FLOW: "active flows", Kind.Q_FLOW: "reactive flows", Kind.I_MAG: "currents"}
#: A voltage in pu between these bounds, and what it looks like.
_VOLTAGE_SLIPS = (
    (0.52, 0.64, "is near 0.58 pu: it looks line to neutral. Give it the unit 'kV LN' or 'V LN'"),
    (1.55, 1.9, "is near 1.73 pu: it looks line to line, and is taken as line to neutral"),
    (2, np.inf, "is above 2 pu: it looks like kV, V or percent. Name its unit in 'unit'"),
    (1e-6, 0.2, "is far below 1 pu: it looks like pu given as kV, like kV given as V, or like a "
     "transformer's secondary. Check 'unit' and 'scale'"),
    (0.2, 0.75, "is far below 1 pu. Check its unit, its bus and the bus's BASE_KV"),
    (1.25, 2, "is far above 1 pu. Check its unit, its bus and the bus's BASE_KV"),
)  # fmt: skip


class _Comparison:
    def __init__(self, network: Network, meters: Meters, value: Floats, sigma: Floats) -> None:
        self._network, self._meters, self._value, self._sigma = network, meters, value, sigma
        self._expected: Floats = np.full(len(meters), np.nan)
        with suppress(DivergedError):
            nodes = with_offsets(network, case_voltage(network))
            self._expected = Equations.of(network, meters).values(nodes)[0]
        self._is_loaded = bool(network.load.any())
        self._is_telling = np.abs(self._expected) > _SMALL * network.typical_load

    def _names(self, chosen: Bools) -> str:
        own = self._meters[chosen]
        return listing(np.where(own.name == "", own.labels(self._network), own.name), 6)

    def sizes(self) -> Iterator[str]:
        """A kind as a whole, and then single meters. A small one is held against the usual load."""
        meters, size = self._meters, np.abs(self._value)
        large = size / np.fmax(np.abs(self._expected), self._network.typical_load)
        ratio, left = size / np.abs(self._expected), meters.are(*_PLURALS) & self._is_loaded
        for factor, is_large in ((ratio, True), (1 / ratio, False)):
            groups = {kind: meters.are(kind) & self._is_telling & (size > 0) for kind in _PLURALS}
            off = [
                k for k, own in groups.items() if own.any() and np.median(factor[own]) > _OF_KIND
            ]
            left &= ~meters.are(*off)
            if not is_large and not set(off) & set(INJECTIONS) and groups[Kind.P_INJ].any():
                off = [
                    k for k in off if groups[k].sum() >= _SEVERAL
                ]  # generation can cancel a flow
            for kinds in ([k for k in off if k in POWERS], [k for k in off if k not in POWERS]):
                if kinds:
                    yield _size_slip(
                        f"The {' and '.join(_PLURALS[k] for k in kinds)} are",
                        kinds[0],
                        is_large,
                        _OF_KIND,
                    )
        is_load = self._is_telling & meters.are(Kind.P_INJ) & (size > 0)
        level = min(np.median(ratio[is_load]), 1) if is_load.sum() >= _SEVERAL else 1
        is_small = self._is_telling & (ratio < level / _OF_ONE) & (size > _CLEAR * self._sigma)
        for off_one, is_large in ((left & (large > _OF_ONE), True), (left & is_small, False)):
            if off_one.any():
                subject = f"The readings of {self._names(off_one)} are"
                yield _size_slip(subject, meters.kind[off_one][0], is_large, _OF_ONE)

    def _opposite(self, group: Bools) -> tuple[Bools, int] | None:
        """Those of a group with the other sign than the case expects, if most; and its size."""
        group = group & self._is_telling & (np.abs(self._value) > _CLEAR * self._sigma)
        opposite = group & (self._value * self._expected < 0)
        return (opposite, int(group.sum())) if opposite.sum() > _MOST * group.sum() else None

    def _other_signs(self) -> Iterator[tuple[Bools, str]]:
        draws = self._expected < 0
        for kind in INJECTIONS:
            noun = "injections" if kind == Kind.P_INJ else "reactive injections"
            if found := self._opposite(self._meters.are(kind) & draws):
                yield (
                    found[0],
                    (
                        f"{found[0].sum()} of {found[1]} {noun} at loads are positive: the sign "
                        "looks wrong. An injection is positive into the network, so a load is "
                        "negative; scale -1 turns it."
                    ),
                )
            elif found := self._opposite(self._meters.are(kind) & ~draws):
                yield (
                    found[0],
                    (
                        f"{found[0].sum()} of {found[1]} {noun} at sources and generators are "
                        "negative: the sign looks wrong, unless power really flows back. An "
                        "injection is positive into the network."
                    ),
                )
        for kind in FLOWS:
            own = self._meters.are(kind)
            if (
                found := self._opposite(own)
                or self._opposite(own & draws)
                or self._opposite(own & ~draws)
            ):
                yield (
                    found[0],
                    (
                        f"{found[0].sum()} of {found[1]} {_PLURALS[kind]} run against those of "
                        "the case: the sign looks wrong, unless power really flows back. A flow "
                        "is positive from bus towards to_bus; exchange those, or give scale -1."
                    ),
                )

    def _misfits(self, turned: Bools) -> Floats:
        """J of the voltages and powers, with other signs where each row says so."""
        own = self._meters.are(Kind.VM, *POWERS)
        value = np.where(turned, -self._value, self._value)[:, own]
        sigma = np.hypot(self._sigma[own], _USUAL_OFF * value * self._meters[own].are(*POWERS))
        every = np.ones(len(value), dtype=bool)
        snapshots = Snapshots(0.0 * every, every, value, sigma**2, sigma**2, ~np.isnan(value))
        return (
            Fitter(self._network, self._meters[own], Additions(pseudo=True))
            .fit((), snapshots)
            .misfit
        )

    def signs(self) -> Iterator[str]:
        """Solar panels and capacitors turn signs too, so the other readings are asked first.

        If they cannot tell, only several active powers draw a warning.
        """
        if not (suspects := list(self._other_signs())):
            return
        turned = np.array([each for each, _ in suspects])
        as_read, together, *alone = self._misfits(
            np.vstack([turned[0] < 0, turned.any(axis=0), turned])
        )
        for (own, message), misfit in zip(suspects, alone, strict=True):
            gain = as_read - min(together, misfit)
            is_several = np.sum(own & self._meters.are(Kind.P_INJ, Kind.P_FLOW)) >= _SEVERAL
            if gain > _CLEAR**2 or (is_several and not gain < -(_CLEAR**2)):
                yield message

    def voltages(self) -> Iterator[str]:
        """A high leg of a delta is at 1.73 pu in the case too."""
        left = self._meters.are(Kind.VM) & ~(np.abs(self._value / self._expected - 1) < 0.15)
        for low, high, slip in _VOLTAGE_SLIPS:
            if (off := left & (low < self._value) & (self._value <= high)).any():
                left = left & ~off
                yield f"A voltage {slip} ({self._names(off)})."

    def angles(self) -> Iterator[str]:
        """Against the first voltage angle, since all share an offset."""
        meters, island = self._meters, self._network.island[self._meters.node]
        if not meters.are(Kind.VA).any():
            return
        first = int(np.argmax(meters.are(Kind.VA)))
        read, expected = (
            np.angle(np.exp(1j * (a - a[first]))) for a in (self._value, self._expected)
        )
        off = np.degrees(np.abs(np.angle(np.exp(1j * (read - expected)))))
        own = meters.are(*ANGLES) & (island == island[first]) & (np.abs(expected) > 1e-5)
        is_voltage, has_load = own & meters.are(Kind.VA), self._is_loaded
        sized = is_voltage if is_voltage.any() else own
        ratio = np.median(np.abs(read / expected)[sized]) if own.any() and has_load else 1
        clear = (
            is_voltage & (np.abs(read) > _CLEAR * self._sigma) & (np.abs(expected) > self._sigma)
        )
        if not 1 / 20 < ratio < 20 and (
            ratio > 1 or np.median(np.abs(expected / self._sigma)[sized]) > _CLEAR
        ):
            slip = "degrees given as radians" if ratio > 1 else "radians given as degrees"
            yield f"The angles spread {ratio:.2g} times the case's: they look like {slip}."
        elif (turned := meters.are(Kind.VA) & (island == island[first]) & (off > 20)).any():
            yield (
                f"The angle of {self._names(turned)} is {off[turned].max():.0f}° from the case's: "
                "it looks like another phase (120°), a transformer's shift that the case lacks "
                "(30°), or degrees given as radians."
            )
        elif clear.any() and np.mean((read * expected)[clear] < 0) > _MOST:
            yield (
                "The voltage angles lead where those of the case lag: the sign looks wrong, unless "
                "power really flows back."
            )
        if has_load and (reversed_ := own & meters.are(Kind.I_ANG) & (off > 100)).any():
            yield (
                f"The current angle of {self._names(reversed_)} is far from the case's: the sign "
                "or the phase looks wrong, unless power really flows back."
            )

    def sigmas(self) -> Iterator[str]:
        is_sized = self._meters.are(*_PLURALS)
        size = np.fmax(
            np.abs(self._value), np.fmax(np.abs(self._expected), self._network.typical_load)
        )
        if (vague := self._sigma > np.where(is_sized, 2 * size, 0.2)).any():
            yield (
                f"The sigma of {self._names(vague)} is as large as a reading could be: it looks "
                "like percent, or like another unit than the value's."
            )


def _size_slip(subject: str, kind: int, is_large: bool, factor: float) -> str:
    small, large = ("A", "kA") if kind == Kind.I_MAG else ("kW or W", "MW")
    if is_large:
        return (
            f"{subject} more than {factor:g} times those of the case: they look like {small} given "
            f"as {large}. Name the unit in a column 'unit', and check the case's loads."
        )
    return (
        f"{subject} less than 1/{factor:g} of those of the case: they look like {large} given as "
        f"{small}, or like a transformer's secondary. Check 'unit', 'scale' and the case's loads."
    )


@np.errstate(all="ignore")
def suspicious_values(network: Network, meters: Meters, value: Floats, sigma: Floats) -> list[str]:
    """Compares a usual value of each meter, in pu, with the case's own power flow."""
    known = ~meters.are(*POSITIONS) & ~np.isnan(value)
    own = _Comparison(network, meters[known], value[known], sigma[known])
    return [*own.sizes(), *own.signs(), *own.voltages(), *own.angles(), *own.sigmas()]


def phase_notes(network: Network, meters: Meters) -> list[str]:
    """On readings that may mean something else than the user thinks."""
    if not network.has_phases:
        return []
    to_ground = (meters.across == PHASE) | (meters.across == OWN) & (
        network.is_plain[meters.node] | ~meters.reads_port
    )
    is_floating = network.is_ungrounded[meters.node] & to_ground & ~meters.are(*CURRENTS)
    at_source = np.isin(network.bus_of, network.bus_of[network.head])
    is_shared = (at_source & ((network.load != 0) | network.has_generator))[meters.node]
    has_neutral = meters.are(Kind.VM, Kind.VA) & (network.neutrals.of_node[meters.node] >= 0)
    causes = {
        "has a neutral, so its voltage is taken to be read against that. For one against the "
        "ground, give the phase as ag, bg or cg": has_neutral & (meters.across == OWN),
        "has no ground, so a single phase's voltage or power there is taken against the mean of "
        "the phases. Readings between phases, and totals, do not depend on that": is_floating,
        "has a source and a load or a generator, so an injection there is taken as their sum": (
            is_shared & meters.are(*INJECTIONS)
        ),
    }
    return [
        f"Bus {listing(dict.fromkeys(network.bus_label[meters.node[own]]))} {cause}."
        for cause, own in causes.items()
        if own.any()
    ]


def uncertain_directions(model: FeederModel) -> list[str]:
    """Warns where the direction of a flow rests on nothing but the case."""
    meters, network = model.meters, model.network
    if not (lone := lone_magnitudes(meters)).any():
        return []
    blind = meters[
        without_direction(network, meters[~lone], model.system.zero_nodes, meters) & lone
    ]
    return [
        f"The direction of flow is uncertain at {listing(blind.labels(network))}: a current's "
        "magnitude gives none, and no other meter settles it. The estimate takes the direction "
        "that is nearest the case's, and is wrong beyond its error bars if power flows the other "
        "way, as behind generation. Add a meter of P and Q there, or the current's angle."
    ] * bool(len(blind))
