"""`calibrate`: a case's wrong taps, shunts and impedances, and meters' gains, from a recording."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pydsse.api.inputs import open_inputs, warn
from pydsse.api.site import takes_site
from pydsse.errors import ComputationError, InputError, listing
from pydsse.events.calibration.changes import Calibrated, Change, calibrated, faults_of
from pydsse.events.constants import EVENTS
from pydsse.events.fit.fitter import Fitter
from pydsse.events.monitor.log import Event
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.events.survey.survey import Survey, surveyed
from pydsse.faults.intervals import interval_of
from pydsse.faults.mending import mended_case
from pydsse.faults.meters import CLOCK
from pydsse.faults.wording import described
from pydsse.grid.case import Case
from pydsse.grid.three_phase_case import any_case_from_dict, matrices_of
from pydsse.io.cases.loading import CaseLike
from pydsse.io.cases.writing import check_case_name, write_case
from pydsse.io.output.files import PathLike, claim_file, write_csv
from pydsse.io.output.provenance import provenance
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.kernels.threads import blas_threads_for
from pydsse.metering.meters import POSITIONS
from pydsse.recorded.event_table import fault_table, group_row
from pydsse.recorded.mended_list import mended_list
from pydsse.recorded.sampling import Sample, sample_of
from pydsse.report.event_text import change_sentences
from pydsse.settings.build import make_additions, make_model
from pydsse.settings.schema import CalibrationSettings, EstimatorSettings

_COLUMNS = (
    *("cause", "kind", "bus", "to_bus", "branch", "meter", "size", "size_low", "size_high"),
    *("unit", "evidence", "alternatives", "device"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes:
        case: The mended `Case`.
        changes: A row for each change: its `cause` and place as in events.csv, its `size` between
            `size_low` and `size_high`, its `evidence` in standard deviations, and the
            `alternatives` that the readings cannot tell from it.
        meters: A meter list that undoes the gains, offsets, signs and clocks that were found, and
            that has the true phases; None if no meter was wrong.
        run: A dictionary of the settings, versions, counts, misfits, notes and warnings.
    """

    case: Case
    changes: pd.DataFrame
    meters: pd.DataFrame | None
    run: dict[str, Any]


def _change_row(change: Change, fitter: Fitter) -> dict[str, Any]:
    where = fitter.network, fitter.meters
    low, high = (
        group_row(tuple(f._replace(size=s) for f in change.faults), *where)["size"]
        for s in change[1:3]
    )
    own = {"evidence": change.evidence, "alternatives": described(change.rivals, *where, True)}
    return group_row(change.faults, *where) | {"size_low": low, "size_high": high} | own


def _of_devices(survey: Survey) -> list[Change]:
    """Those that were put right for the calibration."""
    own = (each for each in survey.events if each.acted_on)
    return [Change(e.faults, e.fault.size, e.fault.size, e.evidence, [], 1.0) for e in own]


def _doubts(survey: Survey, fitter: Fitter) -> list[str]:
    """Of what could not go into the meter list."""
    where = fitter.network, fitter.meters
    doubted = [
        f"{described([e.faults], *where)}, or instead {e.alternatives}"
        if e.alternatives
        else described([e.faults], *where)
        for e in survey.events
        if not e.acted_on
    ]
    passing = [
        described([e.faults], *where)
        for e in survey.events
        if e.acted_on and e.fault.kind == CLOCK and not _is_throughout(e)
    ]
    messages = {
        "The readings suggest this, but it was not put right: {}. Check it on site.": doubted,
        "This held for a part of the recording only, so the meter list leaves it out: {}.": passing,
    }
    return [text.format("; ".join(names)) for text, names in messages.items() if names]


def _is_throughout(event: Event) -> bool:
    return bool(np.isinf(event.start) and np.isnan(event.end))


def _concerns(found: Calibrated, fitter: Fitter, most: int) -> list[str]:
    concerns = []
    if found.misfit_after > EVENTS.poor_fit:
        limit = ", and no more may be made (--most-changes)" * (len(found.changes) >= most)
        concerns.append(
            f"After these changes J is still {found.misfit_after:.3g} times its expected value"
            f"{limit}, so some of them may only stand in for another cause. Check sigma, allow for "
            "meter bias (--bias-sd), and see whether `pydsse estimate` finds events in this time."
        )
    if found.impossible:
        names = listing(
            dict.fromkeys(f.label(fitter.network, fitter.meters) for f in found.impossible)
        )
        concerns.append(
            f"The readings ask for more than is physically possible of {names}, which is left as "
            "it was. Check the case's base voltages and units there, and the meters nearby."
        )
    if found.unchecked:
        names = listing(fault.label(fitter.network, fitter.meters) for fault in found.unchecked)
        concerns.append(
            f"Several taps were wrong, and no meter can check {names}. The mended case gives each "
            f"of those a standard deviation of {found.unchecked[0].size:.1%}, like the errors that "
            "were seen. Check them on site, and then delete their `pydsse interval` lines."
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


@takes_site(CalibrationSettings)
def calibrate(
    case: CaseLike,
    readings: Sources | None = None,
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
        case: A MATPOWER case name, a path, an `mpc` dictionary or a `Case`; or a site file.
        readings: A DataFrame or a file, as for `estimate`. Nothing but the loads and the source
            voltage should change in it.
        meters: A meter list, as for `estimate`.
        out: A `.m` or `.mat` file for the mended case, or a `.dss` file for an OpenDSS circuit. If
            a meter is wrong, the mended list is written beside it as NAME-meters.csv.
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
    given, network, recording, concerns, *_ = open_inputs(case, readings, meters, dialect)
    if path:
        check_case_name(path, network.case)
    measuring = recording.meters[~recording.meters.are(*POSITIONS)]
    sigma = recording.sigma[: len(measuring)]
    make_model(network, measuring, sigma, shared).require_observable()
    fitter = Fitter(network, measuring, make_additions(shared), shared.usual_impedance_sd)
    survey = surveyed(fitter, recording.replay)
    sample = sample_of(survey.corrected(recording.batches), recording.meters, fitter)
    if not sample.snapshots:
        raise InputError(
            "The meters never report within a short time of each other, so nothing can be "
            "compared. Give a longer recording."
        )
    snapshots = Snapshots.joined(sample.snapshots)
    limits = checked.most_changes, checked.confidence
    with blas_threads_for(network.size):
        found = calibrated(fitter, sample.stated + survey.moves, snapshots, *limits)
    if not found.n_snapshots:
        raise ComputationError("No snapshot could be estimated. Run `pydsse estimate` to see why.")
    if np.isnan(found.misfit_after):
        raise InputError(
            "No reading is checked by the others, so nothing can be calibrated. Add meters; "
            "`pydsse observe` shows where."
        )
    concerns += warn(_concerns(found, fitter, checked.most_changes) + _doubts(survey, fitter))
    run = provenance() | {
        "case": network.case.name,
        "settings": checked.model_dump(mode="json"),
        **{
            key: getattr(found, key)
            for key in ("n_snapshots", "n_wild", "misfit_before", "misfit_after")
        },
        "layouts": recording.layouts,
        "warnings": concerns,
        "notes": [*network.case.notes, *recording.notes, *_notes(sample, found)],
    }
    mended = mended_case(given, sample.stated + faults_of(found.changes))
    if mended.circuit and not mended.is_opendss:  # so that its matrices have the changes too
        mended = any_case_from_dict(dict(matrices_of(mended.circuit)), mended.name)
    own = [interval_of(c.fault, c.sd, network) for c in found.changes if c.fault.kind.is_parameter]
    own += [interval_of(fault._replace(size=0.0), fault.size, network) for fault in found.unchecked]
    mended = replace(
        mended, intervals=tuple({i[:2]: i for i in (*given.case.intervals, *own)}.values())
    )
    rows = [_change_row(change, fitter) for change in _of_devices(survey) + found.changes]
    changes = fault_table(rows, _COLUMNS, network)
    lasting = (
        e for e in survey.events if e.acted_on and (_is_throughout(e) or e.fault.kind != CLOCK)
    )
    listed = mended_list(
        network,
        recording,
        (*(f for e in lasting for f in e.faults), *faults_of(found.changes)),
        survey.deadband,
    )
    if path:
        comments = [f"{network.case.name}, calibrated by pydsse.", *change_sentences(changes)]
        write_case(mended, path, comments)
        mended = replace(mended, name=path.stem)
        if listed is not None:
            write_csv(listed, meters_file(path))
    return Calibration(mended, changes, listed, run)
