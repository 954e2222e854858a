"""`python -m benchmarks [SECTION...]`: pydsse and its peers side by side, on an idle machine."""

import argparse
import platform
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from benchmarks import (
    calibration,
    devices,
    estimators,
    events,
    few_meters,
    fleet,
    jobs,
    keele,
    live,
    networks,
    phases,
    real_meters,
    scaling,
    studies,
)

SECTIONS = {
    section.__name__: section
    for section in (
        *(
            estimators.wls,
            estimators.snapshot,
            estimators.kept,
            estimators.methods,
            estimators.size,
        ),
        *(jobs.frames, jobs.hubs, jobs.observed, fleet.fleet),
        *(studies.truth, studies.start, studies.marginal, studies.workers, studies.paper),
        *(events.healthy, events.bias, events.meters, events.switches, events.parameters),
        *(calibration.intervals, calibration.services, calibration.robust),
        *(real_meters.realistic, real_meters.realistic123, real_meters.realistic_intervals),
        *(devices.devices, keele.keele, live.live, live.live_rate),
        *(few_meters.nightly, few_meters.violations, few_meters.places, few_meters.large),
        *(scaling.scaling, scaling.cliques, scaling.series),
        *(networks.circuits, networks.nets, networks.four_wires),
        *(phases.feeders, phases.coverage, phases.largest, phases.ieee123, phases.balanced),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    packages = ("pydsse", "numba", "power-grid-model", "pandapower")
    print(platform.platform(), *(f"{name} {version(name)}" for name in packages), sep=", ")
    with threadpool_limits(1):
        for name in chosen:
            print(f"\n{name}: {SECTIONS[name].__doc__}")
            SECTIONS[name]()
