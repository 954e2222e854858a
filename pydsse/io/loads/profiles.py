"""Turns a table of load profiles into records, minding gaps, copies and missing values."""

import os

import numpy as np

from pydsse.arrays import Bools, Floats
from pydsse.errors import InputError, listing
from pydsse.io.loads.profile_table import ProfileTable, RecordedProfile
from pydsse.io.tables.dialect import Dialect
from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.table import TableLike
from pydsse.loads.profiles import PV, P, Profile, Profiles, Q

#: Stands for profiles that came from no file, in run.json and in the settings of a checkpoint.
FRAME_NAME = "<DataFrame>"

_GAP_STEPS = 10  # a wait of more than this many usual steps is a gap
_LONGEST_HOLD_S = 3600.0  # a gap that is longer than this is cut out
_REPEATED = (
    "a profile has another value at this same time; keep one, add the zone's offset if the clocks "
    "changed, or name the columns of a long table time, profile and value"
)


def _held(column: Floats) -> Floats:
    """Each empty cell takes the value before it, or the first value if there is none before."""
    is_given = ~np.isnan(column)
    if not is_given.any():
        return np.zeros(len(column))
    return column[is_given][np.maximum(np.cumsum(is_given) - 1, 0)]


def _in_order(series: RecordedProfile, errors: ParseErrors) -> RecordedProfile:
    """The rows that have a number, in the order of time. An exact copy counts once."""
    kept = np.flatnonzero(~np.isnan(series.power).all(axis=1))
    kept = kept[np.argsort(series.time[kept], kind="stable")]
    rows, time, power = (field[kept] for field in series)
    is_repeat = np.diff(time, prepend=-np.inf) == 0
    differs = ~np.isclose(power, np.roll(power, 1, axis=0), rtol=0, atol=0, equal_nan=True)
    errors.add(rows[is_repeat & differs.any(axis=1)], _REPEATED)
    return RecordedProfile(rows[~is_repeat], time[~is_repeat], power[~is_repeat])


def _gaps(time: Floats) -> tuple[Floats, Bools, Bools]:
    """The steps between readings, which of them are gaps, and which gaps are cut out."""
    step = np.diff(time)
    is_gap = step > _GAP_STEPS * np.median(step)
    return step, is_gap, is_gap & (step > _LONGEST_HOLD_S)


def _record(name: str, series: RecordedProfile) -> Profile:
    """The last reading, and one before a gap that is cut out, hold for the usual step."""
    step, _, is_cut = _gaps(series.time)
    usual = float(np.median(step))
    start_s = np.round(np.append(0, np.cumsum(np.where(is_cut, usual, step))), 6)
    power = np.column_stack([_held(column) for column in series.power.T])
    return Profile(name, start_s, round(float(start_s[-1]) + usual, 6), power)


def _gap_notes(usable: dict[str, RecordedProfile]) -> list[str]:
    each = [_gaps(series.time) for series in usable.values()]
    step, is_gap, is_cut = map(np.concatenate, zip(*each, strict=True))
    notes = []
    if len(held := step[is_gap & ~is_cut]):
        notes.append(
            f"Gaps through which the last reading is held: {len(held):,}, the longest of "
            f"{held.max():,.0f} s."
        )
    if is_cut.any():
        notes.append(f"Gaps of more than an hour, which are cut out: {is_cut.sum():,}.")
    return notes


def _missing_notes(
    read: dict[str, RecordedProfile], usable: dict[str, RecordedProfile]
) -> list[str]:
    notes = []
    if unusable := [name for name in read if name not in usable]:
        notes.append(f"Profiles with fewer than two values are not used: {listing(unusable)}.")
    empty = (np.isnan(read[name].power) for name in usable)
    if count := sum(int(cells[:, ~cells.all(axis=0)].sum()) for cells in empty):
        notes.append(f"Empty values, which are passed over: {count:,}.")
    return notes


def _having(usable: dict[str, RecordedProfile], column: int) -> list[str]:
    return [name for name, series in usable.items() if not np.isnan(series.power[:, column]).all()]


def _check_q(usable: dict[str, RecordedProfile], source: str) -> None:
    with_q = set(_having(usable, Q))
    if with_q and (without := [name for name in usable if name not in with_q]):
        raise InputError(
            f"In {source}, q is given for some profiles but not for {listing(without)}. "
            "Give it for all of them or for none."
        )


def _check_signs(profiles: Profiles, source: str) -> None:
    if not profiles.has_positive_mean(P):
        raise InputError(
            f"The mean value in {source} is {profiles.mean[P]:.3g}, which is negative or too near "
            "0 to scale to a bus's load. Give consumption as a positive value, and any generation "
            "apart from it as pv."
        )
    if profiles.mean[PV] < -0.01 * profiles.mean[P]:
        raise InputError(
            f"The mean pv in {source} is {profiles.mean[PV]:.3g}. Give generation as a positive "
            "number; it is subtracted from the value."
        )


def read_profiles(source: TableLike, dialect: Dialect | None = None) -> Profiles:
    """Read load profiles from a CSV, Parquet or xlsx file or a DataFrame, long or wide.

    `source` has times in seconds or as date-times, and powers in any one unit. `dialect`
    settles what it leaves ambiguous.
    Example: `read_profiles("homes.csv").mean[0]` is the mean consumption.
    """
    cells = ProfileTable(source, dialect or Dialect())
    table = cells.table
    ordered = {name: _in_order(series, table.errors) for name, series in cells.series.items()}
    table.errors.raise_if_any()
    usable = {n: each for n, each in ordered.items() if (~np.isnan(each.power[:, P])).sum() > 1}
    if not usable:
        raise InputError(
            f"No profile in {table.name} has two values. Give the columns time, profile and value, "
            "or a time and then a column of numbers for each profile."
        )
    _check_q(usable, table.name)
    profiles = Profiles(
        name=os.fspath(source) if isinstance(source, str | os.PathLike) else FRAME_NAME,
        records=tuple(_record(name, series) for name, series in usable.items()),
        has_q=bool(_having(usable, Q)),
        has_pv=bool(_having(usable, PV)),
        notes=(*table.notes, *_missing_notes(cells.series, usable), *_gap_notes(usable)),
    )
    _check_signs(profiles, table.name)
    return profiles
