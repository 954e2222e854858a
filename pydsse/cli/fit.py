"""The command `fit`."""

from pathlib import Path
from typing import Annotated, Any

import pydsse
from pydsse.cli import options as opt
from pydsse.cli import terminal
from pydsse.errors import ComputationError


def fit(
    readings: opt.Readings,
    meters: opt.Meters = None,
    out: Annotated[
        Path | None, opt.option("Write settings that --loads reads.", "FILE.toml")
    ] = None,
    case: Annotated[str | None, opt.option("Needed only for readings in pu.", "C")] = None,
    overwrite: opt.Overwrite = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Fit each load's mean, θ, spread and jumps to its recorded injections."""
    from pydsse.io.loads.fitted import fits_as_toml, fits_of_table
    from pydsse.io.output.files import claim_file, replacing
    from pydsse.report import fit_text

    claim_file(out, overwrite, readings, meters, case)
    dialect: dict[str, Any] = {"decimal": decimal, "date_order": date_order, "timezone": timezone}
    table = pydsse.fit_loads(readings, meters=meters, case=case, **dialect)
    terminal.show(fit_text.fit_table(table), fit_text.jump_table(table))
    terminal.say("", *fit_text.model_lines(table), *fit_text.left_out_lines(table))
    fits = fits_of_table(table)
    if not fits.usable:
        raise ComputationError("No record supports a fit, so there are no settings to write.")
    if not out:
        out = terminal.new_folder("fit") / "loads.toml"
        claim_file(out, False)
    with replacing(out) as partial:
        partial.write_text(fits_as_toml(fits), "utf-8")
    terminal.say(f"Wrote {len(fits.usable)} of {len(table)} fits. Use them with --loads {out}")
