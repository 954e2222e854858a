"""The command `calibrate`."""

from pathlib import Path
from typing import Annotated

import pydsse
from pydsse.cli import options as opt
from pydsse.cli import terminal


def calibrate(
    case: opt.CaseArgument,
    readings: opt.Readings,
    meters: opt.Meters = None,
    out: Annotated[Path | None, opt.option("Write the mended case here.", "MENDED.m")] = None,
    overwrite: opt.Overwrite = False,
    most_changes: Annotated[int | None, opt.option("Default: 20.", "N")] = None,
    confidence: Annotated[
        float | None, opt.option("p of the intervals. Default: 0.95.", "P")
    ] = None,
    bias_sd: opt.BiasSd = None,
    pseudo: opt.Pseudo = False,
    no_zero_injection: opt.NoZeroInjection = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Mend a case's taps, shunts and impedances, and meters' gains, to fit a recording."""
    out = out or terminal.new_folder("calibrate") / "mended.m"
    given = dict(locals())
    from pydsse.api.calibrate import meters_file
    from pydsse.report.event_text import calibration_headline

    given["zero_injection"] = not given.pop("no_zero_injection")
    result = pydsse.calibrate(**given)
    terminal.say_finding(*calibration_headline(result.changes, result.run))
    terminal.say("")
    terminal.say_notes(result.run["notes"])
    listed = "" if result.meters is None else f", and the meters' scales to {meters_file(out)}"
    terminal.say(f"Wrote the case to {out}{listed}")
