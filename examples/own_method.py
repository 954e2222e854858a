"""A variance model and a load model of your own, without touching the package."""

import numpy as np

import pydsse


def random_walk(readings: pydsse.HeldReadings) -> np.ndarray:
    """The meter's variance, plus one that grows with age and never levels off."""
    growth = 2 * readings.theta * readings.stationary_variance
    return readings.sigma**2 + growth * readings.age_s


def with_heat_pump(time_s: np.ndarray, load_mva: np.ndarray) -> np.ndarray:
    """The OU loads, and 20 kW at the 18th bus that switch every 10 s."""
    load_mva[:, 17] += 0.02 * (time_s // 10 % 2)
    return load_mva


study = pydsse.run_study(
    duration_s=30,
    plan="full",
    scada_period_s=2,
    method=["traditional", pydsse.Method("random walk", random_walk)],
    load_model=with_heat_pump,
)
print(study.summary[["method", "fpr_pct", "se_error_cut_pct"]])
