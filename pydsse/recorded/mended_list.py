"""The meter list as it should be, once `calibrate` has found what is wrong with the meters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pydsse.arrays import Floats
from pydsse.faults.kind import Faults, Subject
from pydsse.faults.mending import Mended
from pydsse.faults.meters import CLOCK, GAIN, OFFSET, REVERSED, REVERSED_DEVICE, STUCK
from pydsse.grid.network import Network
from pydsse.io.meters.columns import meter_table
from pydsse.io.meters.meter_list import list_table
from pydsse.io.readings.recording import Recording


def mended_list(
    network: Network, recording: Recording, faults: Faults, deadband: Floats
) -> pd.DataFrame | None:
    """None if none of the faults is a meter's. A stuck one gets a note, since it may recover.

    `deadband` is in pu for each meter that measures, or NaN where the list's stands.
    """
    if not any(fault.kind.subject in (Subject.METER, Subject.WIRING) for fault in faults):
        return None

    def sizes(*kinds: int, combined: np.ufunc = np.add, base: float = 0.0) -> Floats:
        """For each listed meter. The last entry is for one that is not used."""
        own, total = (
            [f for f in faults if f.kind in kinds],
            np.full(len(recording.meters) + 1, base),
        )
        combined.at(total, np.array([f.which for f in own], int), [base + f.size for f in own])
        return total[recording.number]

    listed = recording.listed
    meters, to_pu = listed.located(network)
    gain = sizes(GAIN, REVERSED, REVERSED_DEVICE, combined=np.multiply, base=1.0)
    is_paired = (meters.kind != np.append(recording.meters.kind, -1)[recording.number]) & (
        recording.number >= 0
    )
    is_unmended = is_paired & (gain != 1)
    gain[is_paired] = 1
    offset = listed.value_offset / gain - sizes(OFFSET) / (listed.to_reading * to_pu)
    listed = replace(
        listed,
        scale=listed.scale / gain,
        value_offset=offset,
        clock_s=listed.clock_s + sizes(CLOCK),
    )
    bands = np.append(deadband, np.full(len(recording.meters) + 1 - len(deadband), np.nan))
    in_unit = bands[recording.number] / (listed.to_reading * to_pu)
    listed = replace(
        listed, deadband=np.fmax(listed.deadband, [float(f"{b:.2g}") for b in in_unit])
    )
    mended = Mended(
        network, recording.meters, tuple(f for f in faults if f.kind.subject is Subject.WIRING)
    )
    place = mended.meter_of[recording.number]
    meters[place >= 0] = mended.meters[place[place >= 0]]
    table = list_table(
        listed, listed.located(network)[0].labels(network), meter_table(mended.network, meters)
    )
    is_stuck = np.isin(recording.number, [fault.which for fault in faults if fault.kind == STUCK])
    note = np.select([is_stuck, is_unmended], ["stuck", "its power is off; check it on site"], "")
    return table.assign(note=note) if (note != "").any() else table
