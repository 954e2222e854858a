"""`crosscheck`: how well the estimates predict readings that they were not given."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pydsse.api.inputs import open_inputs, warn
from pydsse.api.shapes import Beforehand
from pydsse.api.site import takes_site
from pydsse.api.streams import Streams
from pydsse.arrays import Ints, Progress
from pydsse.errors import ComputationError, InputError
from pydsse.io.cases.loading import CaseLike
from pydsse.io.output.files import RUN_FILE, PathLike, append_csv, input_files, write_json
from pydsse.io.output.provenance import provenance
from pydsse.io.readings.sources import Sources
from pydsse.io.tables.dialect import DateOrder, Decimal, Dialect
from pydsse.io.tables.table import TableLike
from pydsse.metering.meters import POSITIONS
from pydsse.methods import Method
from pydsse.recorded.withholding.folds import Folds, named_meters
from pydsse.recorded.withholding.prediction import Predictions, Predictor
from pydsse.recorded.withholding.scores import CrosscheckFindings, Scorer, unpredicted
from pydsse.settings.build import make_additions, make_model
from pydsse.settings.loads import warn_of_left_out_loads
from pydsse.settings.schema import EstimatorSettings
from pydsse.settings.sources import given_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("predictions", "scores")
_FIGURES = [f"figures/{n}.{suffix}" for n in ("coverage", "errors") for suffix in ("png", "pdf")]
_FILES = (*(f"{name}.csv" for name in _TABLES), "report.html", *_FIGURES)


@dataclass(frozen=True, eq=False, repr=False)
class CrosscheckResult(CrosscheckFindings):
    """What `crosscheck` returns. Each table holds what the file of the same name holds.

    Attributes:
        predictions: For each withheld reading, its `value`, what the other meters `predicted`,
            and the `sigma` of the difference.
        scores: For each meter, the error of the predictions, the width and the coverage of their
            95% bars, and the error of a plain power flow.
        run: A dictionary of the settings, versions, counts, notes and warnings.
    """

    def figures(self) -> dict[str, "Figure"]:  # noqa: UP037 - for inspect.signature
        """The report's plots by name."""
        from pydsse.report.crosscheck_figures import crosscheck_figures

        return crosscheck_figures(self)

    def _write(self, folder: Path) -> None:
        from pydsse.report.pages import write_crosscheck_report

        for name in _TABLES:
            append_csv(getattr(self, name), folder / f"{name}.csv")
        write_crosscheck_report(self, folder)
        write_json(self.run, folder / RUN_FILE)


def _patterns(hold: str | Sequence[str]) -> list[str]:
    given = hold.split(",") if isinstance(hold, str) else hold
    if not (patterns := [text for each in given if (text := str(each).strip())]):
        raise InputError("--hold names no meter. Give tags or patterns, or leave it out.")
    return patterns


def _predicted(
    predictor: Predictor, folds: list[Ints], needed: Ints, progress: Progress | None
) -> Predictions:
    """For the reports of the folds' meters, and of the `needed` ones, which are in no fold."""
    parts = [unpredicted(predictor.checked[np.isin(predictor.checked.meter, needed)])]
    for done, fold in enumerate(folds, 1):
        parts.append(predictor.predict(fold))
        if progress:
            progress(done, len(folds))
    return Predictions.joined(parts)


def _failures(found: Predictions) -> list[str]:
    lost = int(np.sum(np.isfinite(found.predicted) & np.isnan(found.power_flow)))
    messages = {
        f"The estimate failed for {found.failed.sum():,} of the {len(found):,} withheld readings. "
        "They have no prediction, and count in no score. `pydsse estimate` gives the causes "
        "of failures.": found.failed.any(),
        f"The plain power flow has no solution for {lost:,} of the predicted readings, so its "
        "error is that of the rest.": lost,
    }
    return [message for message, applies in messages.items() if applies]


@takes_site(EstimatorSettings)
def crosscheck(
    case: CaseLike,
    readings: Sources | None = None,
    *,
    meters: TableLike | None = None,
    hold: str | Sequence[str] | None = None,
    method: str | Method | None = None,
    history: Sources | None = None,
    forecast: Sources | None = None,
    hindsight: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> CrosscheckResult:
    """Check the estimates and their error bars, by predicting meters that are withheld.

    Args:
        case, readings, meters, method, history, forecast, hindsight: As for `estimate`.
        hold: Tags, devices or patterns such as "ss04.*" to withhold together, as a list or with
            commas between them. By default each device is withheld in turn.
        out: A folder for the tables and the report. Without it, nothing is written.
        overwrite: Whether to replace earlier results in that folder.
        decimal, date_order, timezone: As for `estimate`.
        progress: Is called with the number of runs that are done, and their total.
        **settings: Those of `estimate`. With `every_s`, only one reading of each meter is
            predicted in so many seconds.

    Returns:
        The tables and figures. A reading that could not be predicted has NaN as its prediction.

    Example:
        >>> result = pydsse.crosscheck("case33bw", "examples/snapshot.csv")
        >>> worst = result.scores.sort_values("coverage_pct").head()
    """
    beforehand, dialect = Beforehand(history, forecast), Dialect(decimal, date_order, timezone)
    checked = beforehand.settings(EstimatorSettings.read(given_settings(None, settings)))
    inputs = input_files(case, readings, meters, settings.get("loads"), history, forecast)
    streams = Streams(out, _FILES, overwrite, inputs)
    _, network, recording, concerns, known, calendar = open_inputs(
        case, readings, meters, dialect, True, beforehand, hindsight
    )
    left_out = warn_of_left_out_loads(network, checked)
    chosen = beforehand.method(method, recording.is_snapshot)
    wanted: Ints = np.flatnonzero(~recording.meters.are(*POSITIONS))
    whole = make_model(network, recording.meters[wanted], recording.sigma[wanted], checked)
    whole.require_observable()
    choice = Folds(network, recording.meters, make_additions(checked))
    if patterns := None if hold is None else _patterns(hold):
        wanted = named_meters(recording, network, patterns)
    every = [choice.of(wanted)] if patterns else choice.of_each_device()
    folds = [fold for fold in every if len(fold)]
    needed = np.setdiff1d(wanted, np.concatenate([wanted[:0], *folds]))
    with streams.writing() as folder:
        predictor = Predictor(network, recording, chosen, checked, known, calendar)
        found = _predicted(predictor, folds, needed, progress)
        n_predicted = int(np.isfinite(found.predicted).sum())
        concerns += warn(_failures(found))
        if found.failed.any() and not n_predicted and streams.has_earlier:
            raise ComputationError(
                f"No estimate converged, so the earlier results in {out} are kept."
            )
        about = provenance() | {
            "case": network.case.name,
            "method": chosen.name,
            "settings": checked.model_dump(mode="json"),
            "hold": patterns,
            "n_runs": len(folds),
            "n_readings": len(found),
            "n_predicted": n_predicted,
            "n_failed": int(found.failed.sum()),
            "layouts": recording.layouts,
            "warnings": concerns,
            "notes": [*network.case.notes, *recording.notes, *left_out],
        }
        scorer = Scorer(network, recording, found)
        result = CrosscheckResult(scorer.predictions(), scorer.scores(needed), about)
        if folder:
            result._write(folder)
    return result
