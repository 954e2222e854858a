"""Random small OpenDSS circuits: connections, phases, neutrals, earths, open ends and loads."""

from typing import NamedTuple

import numpy as np

SHAPES = "cvrwatts=0.7 cvrvars=2.5 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.45]"


class Bus(NamedTuple):
    name: str
    kv: float  # from a phase to its return
    phases: list
    back: int | None  # the node of its neutral, 0 for the ground, or None on a delta

    def at(self, *nodes):
        return ".".join(map(str, [self.name, *nodes]))


class RandomCircuit:
    def __init__(self, seed):
        self.random, self.lines = np.random.default_rng(seed), ["clear"]
        self.solidly_earthed = []
        self.buses = [source := Bus("s", 6.35, [1, 2, 3], self.pick(0, 0, 0, 4))]
        back = "bus2=s.4.4.4" * bool(source.back)
        self.lines += [f"new circuit.random bus1=s {back} basekv=11 mvasc3=200 mvasc1=180"]
        self.earth(source, 1)
        self.add_line(source, whole=True)
        for _ in range(self.random.integers(4, 10)):
            parent = self.pick(*self.buses[1:])
            is_high = parent.kv > 1 and self.chance(0.5)
            (self.add_transformer if is_high else self.add_line)(parent)
        for bus in self.buses[self.chance(0.8) :]:
            self.add_loads(bus)
        self.lines += ["set voltagebases=[11 0.4]", "calcv"] * self.chance(0.7)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return int(self.random.random() < probability)

    def new(self, kind, text):
        self.lines.append(f"new {(name := f'{kind}.e{len(self.lines)}')} {text}")
        return name

    def child(self, kv, phases, back):
        self.buses.append(Bus(f"b{len(self.buses)}", kv, phases, back))
        return self.buses[-1]

    def earth(self, bus, probability):
        if bus.back and self.chance(probability):
            ohms = self.pick(0.1, 5, 40)
            self.new("reactor", f"phases=1 bus1={bus.at(bus.back)} r={ohms} x=0")
            self.solidly_earthed += [bus.name] * (ohms < 1)

    def wires(self, parent, bus, phases, ends):
        is_high, has_neutral = parent.kv > 1, bool(parent.back or bus.back)
        near, far = [*phases, parent.back][: len(phases) + has_neutral], [*ends, bus.back]
        return self.new(
            "line",
            f"phases={len(near)} bus1={parent.at(*near)} bus2={bus.at(*far[: len(near)])} r1=0.3 "
            f"x1=0.3 r0=0.5 x0=1.2 c1={self.pick(0, 9, 250)} c0=0 "
            f"length={self.random.uniform(0.01, 2 if is_high else 0.2)}",
        )

    def add_line(self, parent, whole=False):
        count = 3 if whole or parent.back is None else self.pick(1, 2, 3, 3)
        phases = self.random.permutation(parent.phases)[:count].tolist()
        ends = phases if self.chance(0.9) else [1, 2, 3][: len(phases)]
        back = parent.back and self.pick(parent.back, parent.back, 10)
        back = 4 if back in ends or (back == 0 and self.chance(0.15)) else back
        bus = self.child(parent.kv, ends, back)
        self.wires(parent, bus, phases, ends)
        self.earth(bus, 0.5)
        if self.chance(0.25):  # a second one, which is open in some way
            name = self.wires(parent, bus, phases, ends)
            self.lines += [
                self.pick(f"open {name} 1", f"open {name} 2", f"open {name} 2 1", f"disable {name}")
            ]

    def windings(self, parent):
        """The properties of a transformer, and the bus that it feeds."""
        primary = self.pick(parent.at(parent.phases[0], parent.back), parent.at(*parent.phases[:2]))
        if len(parent.phases) == 3 and self.chance(0.7):
            bus = self.child(0.231, [1, 2, 3], self.pick(0, 4, 4, None))
            is_wye = self.chance(0.3)
            high, low = parent.at(1, 2, 3, *[parent.back] * is_wye), bus.at(1, 2, 3, bus.back or 0)
            conns = f"{'wye' if is_wye else 'delta'} {'delta' if bus.back is None else 'wye'}"
            return f"buses=[{high} {low}] conns=[{conns}] kvs=[11 0.4] kvas=[400 400]", bus
        kv = 6.35 if primary != parent.at(*parent.phases[:2]) or len(parent.phases) == 1 else 11
        if self.chance(0.5):
            bus = self.child(0.231, [1], self.pick(0, 2, 4))
            return (
                f"phases=1 buses=[{primary} {bus.at(1, bus.back)}] kvs=[{kv} 0.231] kvas=[90 90]",
                bus,
            )
        bus = self.child(0.231, [1, 2], self.pick(0, 3, 4))
        ratings = f"kvs=[{kv} 0.231 0.231] kvas=[90 90 90] xht=4 xlt=2"
        halves = f"{bus.at(1, bus.back)} {bus.at(bus.back, 2)}"
        return (
            f"phases=1 windings=3 buses=[{primary} {halves}] {ratings}",
            bus,
        )

    def add_transformer(self, parent):
        text, bus = self.windings(parent)
        text += f" xhl=4 %imag=1 %noloadloss=0.2 wdg={self.pick(1, 2)} tap={self.pick(1, 0.975)}"
        self.new("transformer", text)
        self.earth(bus, 1 if bus.back in (2, 3) else 0.9)
        if self.chance(0.3):
            name = self.new("transformer", text)
            self.lines += [self.pick(f"open {name} 1", f"open {name} 2", f"open {name} 2 1")]

    def connection(self, bus):
        """Of a load, a generator or a capacitor."""
        phases = self.random.permutation(bus.phases).tolist()
        back = 0 if bus.name in self.solidly_earthed and self.chance(0.4) else bus.back
        between = bus.kv * (3**0.5 if len(phases) == 3 or bus.kv > 1 else 2)
        ways = [f"phases=1 bus1={bus.at(phases[0], back)} kv={bus.kv}"] * 2 * (bus.back is not None)
        ways += [f"phases=1 bus1={bus.at(*phases[:2])} conn=delta kv={between}"] * (len(phases) > 1)
        if len(phases) == 3:
            ways += [f"phases=3 bus1={bus.name} conn=delta kv={between}"]
            ways += [f"phases=3 bus1={bus.at(1, 2, 3, back)} kv={between}"] * (bus.back is not None)
        return self.pick(*ways)

    def add_loads(self, bus):
        for _ in range(self.random.integers(4)):
            kw = self.random.uniform(1, 8) * (30 if bus.kv > 1 else 1)
            where, kind = self.connection(bus), self.pick(*6 * ["load"], "generator", "pvsystem")
            own = {
                "load": f"kw={kw} pf=0.9 model={self.random.integers(1, 9)} {SHAPES}",
                "generator": f"kw={kw} pf=0.95 model={self.pick(1, 2, 7)}",
                "pvsystem": f"pmpp={kw} kva={1.2 * kw}",
            }
            self.new(kind, f"{where} {own[kind]}")


def random_circuit(folder, seed):
    (path := folder / f"random{seed}.dss").write_text("\n".join([*RandomCircuit(seed).lines, ""]))
    return path
