"""OpenDSS scripts for the tests, and what OpenDSS itself says that their meters would read."""

import numpy as np
import pandas as pd
from dss import DSS

import pydsse
from tests.helpers import EXAMPLES

VILLAGE, STREET = EXAMPLES / "village.dss", EXAMPLES / "street.dss"
HEAD = """
Clear
New Circuit.test bus1=grid basekv=12.47 pu={pu} mvasc3=300 mvasc1=250
New LineCode.wire nphases=3 units=km rmatrix=[0.3 | 0.1 0.31 | 0.09 0.1 0.3]
~ xmatrix=[0.7 | 0.3 0.68 | 0.25 0.28 0.7] cmatrix=[9 | -3 10 | -1 -2 9]
New Line.first bus1=grid bus2=mid linecode=wire length=2 units=km
"""


def script(folder, *lines, pu=1.0, bases="12.47 4.16 0.48 0.208"):
    """A source and one line to the bus `mid`, and then these lines."""
    path = folder / "feeder.dss"
    ending = [f"Set VoltageBases=[{bases}]", "CalcVoltageBases"] * bool(bases)
    path.write_text("\n".join([HEAD.format(pu=pu), *lines, *ending, ""]))
    return path


def random_feeder(folder, seed):
    """Laterals of one to three phases, and wye and delta loads of every model."""
    random, phases, lines = np.random.default_rng(seed), {"mid": [1, 2, 3]}, []
    for number in range(8):
        parent = random.choice(list(phases))
        own = random.permutation(phases[parent])[: random.choice([1, 2, 3, 3])].tolist()
        nodes, phases[f"b{number}"] = ".".join(map(str, own)), own
        lines.append(
            f"New Line.l{number} phases={len(own)} bus1={parent}.{nodes} bus2=b{number}.{nodes} "
            f"r1=0.3 x1=0.5 r0=0.7 x0=1.5 c1=9 c0=4 length={random.uniform(0.01, 2)}"
        )
        for each in range(random.integers(4)):
            ends = random.permutation(own)[: random.integers(1, 3)]
            lines.append(
                f"New Load.p{number}_{each} phases=1 bus1=b{number}.{'.'.join(map(str, ends))} "
                f"kv={(7.2, 12.47)[len(ends) - 1]} kw={random.uniform(30, 200)} pf=0.92 "
                f"model={random.choice([1, 2, 3, 5])}"
            )
    return script(folder, *lines, "New Load.last bus1=mid kv=12.47 kw=300 pf=0.9")


def solved(path, *commands):
    """OpenDSS's circuit, with its controls held before the `commands`."""
    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    settling = ["set maxiterations=100", "solve", "set controlmode=off tolerance=1e-10"]
    for command in (f'redirect "{path}"', *settling, *commands, "solve"):
        engine.Text.Command = command
    return engine.ActiveCircuit


def _complex(pairs):
    return np.asarray(pairs, dtype=float).view(complex)


def voltages(circuit):
    """In pu, by bus and phase."""
    names = [name.rpartition(".") for name in circuit.AllNodeNames]
    index = pd.MultiIndex.from_tuples((bus, "abc"[int(node) - 1]) for bus, _, node in names)
    volts = _complex(circuit.AllBusVolts)
    return pd.Series(volts / np.abs(volts) * circuit.AllBusVmagPu, index)


def gap(states, circuit):
    """The largest distance of a table's voltages from OpenDSS's."""
    own = states.set_index(["bus", "phase"])
    ours = own["vm_pu"] * np.exp(1j * np.radians(own["va_deg"]))
    return np.abs(ours - voltages(circuit)[own.index]).to_numpy().max()


def noiseless_error(case):
    """Of `wls` against OpenDSS's truth. The meters' noise is a millionth of their usual σ."""
    data = pydsse.simulate(case, duration_s=1 / 60, scada_period_s=1 / 60, accuracy_pct=1e-6)
    readings = data.readings.assign(sigma=1e6 * data.readings["sigma"])
    ours, true = (
        table["vm_pu"] * np.exp(1j * np.radians(table["va_deg"]))
        for table in (pydsse.estimate(case, readings, method="wls").states, data.truth)
    )
    return np.abs(ours - true).to_numpy().max()


def ends(circuit, name):
    """Bus, phase, kVA and amperes of each conductor of an element that is not grounded."""
    circuit.SetActiveElement(name)
    element = circuit.ActiveCktElement
    buses = np.repeat([bus.partition(".")[0] for bus in element.BusNames], element.NumConductors)
    own = zip(
        buses, element.NodeOrder, _complex(element.Powers), _complex(element.Currents), strict=True
    )
    return [(bus, "abc"[node - 1], kva, amps) for bus, node, kva, amps in own if node]


def power_rows(where, bus, phase, kva, to_bus=None):
    """Two readings; `where` is "inj" or "flow"."""
    place = {"bus": bus, "phase": phase, "to_bus": to_bus, "sigma": 1.0}
    return [
        place | {"kind": f"p_{where}", "value": kva.real, "unit": "kW"},
        place | {"kind": f"q_{where}", "value": kva.imag, "unit": "kvar"},
    ]


def phase_readings(circuit):
    """Each phase's injection at the buses that have loads, and the source's voltages."""
    drawn = {}
    for name in circuit.AllElementNames:
        if name.lower().startswith(("load.", "pvsystem.")):
            for bus, phase, kva, _ in ends(circuit, name):
                drawn[bus, phase] = drawn.get((bus, phase), 0) - kva
    rows = [row for place, kva in drawn.items() for row in power_rows("inj", *place, kva)]
    source = circuit.AllBusNames[0]
    return rows + [
        {"kind": "vm", "bus": source, "phase": phase, "value": abs(pu), "sigma": 1e-3}
        for phase, pu in voltages(circuit)[source].items()
    ]
