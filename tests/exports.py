"""Reads exports for meters at one bus, as far as the reports."""

import pandas as pd

import pydsse
from pydsse.grid.build import build_network
from pydsse.io.readings.recording import read_readings
from pydsse.io.tables.dialect import Dialect
from tests.helpers import mpc

CASE = mpc([0, 0.1], [(1, 2, 0.01, 0.02)])
NETWORK = build_network(pydsse.load_case(CASE))


def listed(*names, **own):
    usual = {"kind": "p_inj", "bus": 2, "unit": "kW", "sigma": 1, "part": False}
    return pd.DataFrame({"meter": names} | usual | own)


def readings_in(source, meters, **dialect):
    """In kW, by their meters and times; and the recording."""
    recording = read_readings(source, NETWORK, Dialect(**dialect), meters)
    reports = recording.reports
    index = [recording.meters.name[reports.meter], recording.clock.labels(reports.sampled)]
    return pd.Series(1e3 * NETWORK.case.base_mva * reports.value, index).sort_index(), recording


def read(source, meters, **dialect):
    found = readings_in(source, meters, **dialect)[0]
    return [(*key, round(value, 9)) for key, value in found.items()]
