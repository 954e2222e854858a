"""`calibrate`: a case's wrong taps, shunts and impedances, and meters' gains, from a recording."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pydsse.api.inputs import open_inputs, warn
from pydsse.errors import ComputationError, InputError, listing
from pydsse.events.calibration.changes import Calibrated, Change, calibrated
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.intervals import interval_of
from pydsse.faults.kind import Subject
from pydsse.faults.mending import Mended, mended_case
from pydsse.faults.meters import GAIN, REVERSED
from pydsse.grid.case import Case
from pydsse.grid.network import Network
from pydsse.grid.three_phase_case import any_case_from_dict, matrices_of
from pydsse.io.cases.loading import CaseLike
from pydsse.io.cases.writing import check_case_name, write_case
from pydsse.io.meters.columns import meter_table
from pydsse.io.meters.meter_list import list_table
from pydsse.io.output.files import PathLike, claim_file, write_csv
from pydsse.io.output.provenance import provenance
from pydsse.io.readings.recording import Recording, Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.meters import POSITIONS
from pydsse.recorded.event_table import fault_row, fault_table
from pydsse.recorded.sampling import Sample, sample_of
from pydsse.report.event_text import change_sentences
from pydsse.settings.build import make_additions, make_model
from pydsse.settings.schema import CalibrationSettings, EstimatorSettings

_COLUMNS = (
    *("cause", "kind", "bus", "to_bus", "branch", "meter", "size", "size_low", "size_high"),
    *("unit", "evidence", "alternatives"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes:
        case: The mended `Case`.
        changes: A row for each change: its `cause` and place as in events.csv, its `size` between
            `size_low` and `size_high`, its `evidence` in standard deviations, and the
            `alternatives` that the readings cannot tell from it.
        meters: A meter list whose `scale` undoes the gains that were found, and that has the true
            phases; None if no gain or phase was wrong.
        run: A dictionary of the settings, versions, counts, misfits, notes and warnings.
    """

    case: Case
    changes: pd.DataFrame
    meters: pd.DataFrame | None
    run: dict[str, Any]


def _change_row(change: Change, fitter: Fitter) -> dict[str, Any]:
    where = fitter.network, fitter.meters
    low, high = (fault_row(change.fault._replace(size=s), *where)["size"] for s in change[1:3])
    rivals = dict.fromkeys(rival.label(*where, in_full=True) for rival in change.rivals)
    own = {"evidence": change.evidence, "alternatives": "; ".join(rivals)}
    return fault_row(change.fault, *where) | {"size_low": low, "size_high": high} | own


def _meter_list(network: Network, recording: Recording, found: Calibrated) -> pd.DataFrame | None:
    faults = [change.fault for change in found.changes]
    gains = [fault for fault in faults if fault.kind in (GAIN, REVERSED)]
    moves = tuple(fault for fault in faults if fault.kind.subject is Subject.WIRING)
    if not gains and not moves:
        return None
    correction = np.ones(len(recording.meters) + 1)  # the last is for a meter that is not used
    np.divide.at(correction, [gain.which for gain in gains], [1 + gain.size for gain in gains])
    scale = recording.listed.scale * correction[recording.number]
    mended = Mended(network, recording.meters, moves)
    meters, place = recording.listed.located(network)[0], mended.meter_of[recording.number]
    meters[place >= 0] = mended.meters[place[place >= 0]]
    return list_table(recording.listed, scale, meter_table(mended.network, meters), network)


def _concerns(found: Calibrated, fitter: Fitter, most: int) -> list[str]:
    concerns = []
    if found.misfit_after > EVENTS.poor_fit:
        limit = ", and no more may be made (--most-changes)" * (len(found.changes) >= most)
        concerns.append(
            f"After these changes J is still {found.misfit_after:.3g} times its expected value"
            f"{limit}, so some of them may only stand in for another cause. Check sigma, allow for "
            "meter bias (--bias-sd), and see whether `pydsse estimate` finds events in this time."
        )
    if bounded := [change.fault for change in found.changes if change.is_at_bound]:
        names = listing(fault.label(fitter.network, fitter.meters) for fault in bounded)
        concerns.append(
            f"At the limit of what is physically possible: {names}. Check the case's base "
            "voltages and units there."
        )
    return concerns


def _notes(sample: Sample, found: Calibrated) -> list[str]:
    notes = []
    if found.n_wild:
        notes.append(f"Wild readings that were left out of these snapshots: {found.n_wild:,}.")
    if sample.stated or sample.n_elsewhere:
        notes.append(
            "The mended case has the switch and tap positions that the readings state for the "
            f"longest time. The {sample.n_elsewhere:,} rounds with others were not used."
        )
    return notes


def meters_file(out: Path) -> Path:
    return out.with_name(f"{out.stem}-meters.csv")


def calibrate(
    case: CaseLike,
    readings: Sources,
    *,
    meters: TableLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    **settings: Any,
) -> Calibration:
    """Change the fewest taps, shunts, impedances and meters' gains that explain a recording.

    Args:
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`.
        readings: A DataFrame or a file, as for `estimate`. Nothing but the loads and the source
            voltage should change in it.
        meters: A meter list, as for `estimate`.
        out: A `.m` or `.mat` file for the mended case, or a `.dss` file for an OpenDSS circuit. If
            gains or phases change, their meter list is written beside it as NAME-meters.csv.
            Without it, nothing is written.
        overwrite: Whether to replace those files.
        decimal, date_order, timezone: As for `estimate`.

    Keyword Args:
        most_changes: How many parameters may change (20).
        confidence: The probability that an interval holds the true size (0.95).
        bias_sd, impedance_sd, zero_injection, pseudo: As for `estimate`.

    Example:
        >>> wrong = [{"cause": "impedance", "bus": 5, "to_bus": 6, "size_pct": 100}]
        >>> data = pydsse.simulate(duration_s=20, incidents=wrong, truth="python")
        >>> mended = pydsse.calibrate("case33bw", data.readings, out="mended.m")
        >>> print(mended.changes)
    """
    checked = CalibrationSettings.read({k: v for k, v in settings.items() if v is not None})
    shared = EstimatorSettings(**checked.model_dump(exclude={"most_changes"}))
    if path := None if out is None else Path(out):
        claim_file(path, overwrite, case, readings, meters)
        claim_file(meters_file(path), overwrite, readings, meters)
    dialect = Dialect(decimal, date_order, timezone)
    given, network, recording, concerns = open_inputs(case, readings, meters, dialect)
    if path:
        check_case_name(path, network.case)
    measuring = recording.meters[~recording.meters.are(*POSITIONS)]
    sigma = recording.sigma[: len(measuring)]
    make_model(network, measuring, sigma, shared).require_observable()
    fitter = Fitter(network, measuring, make_additions(shared), shared.usual_impedance_sd)
    if not (sample := sample_of(recording, fitter)).snapshots:
        raise InputError(
            "The meters never report within a short time of each other, so nothing can be "
            "compared. Give a longer recording."
        )
    snapshots = Snapshots.joined(sample.snapshots)
    found = calibrated(fitter, sample.stated, snapshots, checked.most_changes, checked.confidence)
    if not found.n_snapshots:
        raise ComputationError("No snapshot could be estimated. Run `pydsse estimate` to see why.")
    if np.isnan(found.misfit_after):
        raise InputError(
            "No reading is checked by the others, so nothing can be calibrated. Add meters; "
            "`pydsse observe` shows where."
        )
    concerns += warn(_concerns(found, fitter, checked.most_changes))
    run = provenance() | {
        "case": network.case.name,
        "settings": checked.model_dump(mode="json"),
        **{key: getattr(found, key) for key in Calibrated._fields[1:]},
        "warnings": concerns,
        "notes": [*network.case.notes, *recording.notes, *_notes(sample, found)],
    }
    mended = mended_case(given, sample.stated + tuple(change.fault for change in found.changes))
    if mended.circuit and not mended.is_opendss:  # so that its matrices have the changes too
        mended = any_case_from_dict(dict(matrices_of(mended.circuit)), mended.name)
    own = [interval_of(c.fault, c.sd, network) for c in found.changes if c.fault.kind.is_parameter]
    mended = replace(
        mended, intervals=tuple({i[:2]: i for i in (*given.case.intervals, *own)}.values())
    )
    rows = [_change_row(change, fitter) for change in found.changes]
    changes = fault_table(rows, _COLUMNS, network)
    listed = _meter_list(network, recording, found)
    if path:
        comments = [f"{network.case.name}, calibrated by pydsse.", *change_sentences(changes)]
        write_case(mended, path, comments)
        mended = replace(mended, name=path.stem)
        if listed is not None:
            write_csv(listed, meters_file(path))
    return Calibration(mended, changes, listed, run)
