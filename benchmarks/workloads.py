"""Readings to benchmark on, and how things are timed."""

import time
from dataclasses import dataclass, replace

import numpy as np

import pydsse
from pydsse.estimation.equations.system import System
from pydsse.metering.meters import PMU, Kind, Meters
from pydsse.settings.schema import StudySettings
from pydsse.study.simulation import Simulation


def best_times(*jobs, repeats=5):
    """The shortest time of each job, and its result. The jobs take turns, after a warm-up."""
    results, best = [job() for job in jobs], np.full(len(jobs), np.inf)
    for _ in range(repeats):
        for number, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            best[number] = min(best[number], time.perf_counter() - began)
    return best, results


@dataclass
class Workload:
    """Fresh readings of plan `full`."""

    system: System
    value: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, case, snapshots, independent, load_sd=0.14):
        """`independent` draws the loads anew for each snapshot; otherwise they drift at 60 Hz."""
        settings = StudySettings.read(
            {
                "duration_s": snapshots / 60,
                "plan": "full",
                "load_sd": load_sd,
                "truth": "python",
                "world": {"theta_factor": 1e6 if independent else 1},
            }
        )
        simulation = Simulation(pydsse.load_case(case), settings)
        with simulation.workers() as pool:
            value = np.concatenate([sampled.value for (sampled,) in simulation.chunks(pool)])
        network, instruments = simulation.network, simulation.instruments[0]
        system = System(network, instruments.plan.meters, np.flatnonzero(network.zero_injection))
        work = cls(system, value, instruments.sigma)
        return work.with_source_angles() if network.has_phases else work

    def with_source_angles(self):
        head, sigma = self.system.network.head, self.sigma[self.system.meters.are(Kind.VM)]
        noise = sigma * np.random.default_rng(0).standard_normal((len(self.value), len(head)))
        angles = np.angle(self.system.network.stored_voltage[head]) + noise
        system = replace(self.system, meters=self.system.meters + Meters.at([Kind.VA], head, PMU))
        return Workload(system, np.hstack([self.value, angles]), np.append(self.sigma, sigma))

    @property
    def variance(self):
        return np.tile(self.sigma**2, (len(self.value), 1))


def report(what, figure, target=""):
    print(f"{what:<62}{figure}" + (f"   [target: {target}]" if target else ""), flush=True)


def require_agreement(ours, theirs, limit=1e-6):
    gap = np.abs(ours - theirs).max()
    if not gap <= limit:
        raise SystemExit(f"The answers differ by {gap:.1e} pu, so the times mean nothing.")
    return gap
