"""The commands that take readings: `estimate`, and those that prepare or check its work."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pydsse
from pydsse.cli import options as opt
from pydsse.cli import terminal
from pydsse.cli.fleet import is_fleet, run_fleet
from pydsse.cli.live import require_extra
from pydsse.errors import ComputationError, InputError, listing

if TYPE_CHECKING:
    from pydsse.api.draft import Draft
    from pydsse.io.site import SiteFile

_MOST_EVENTS = 10
#: For each switch, the setting that it makes.
_SWITCHES: dict[str, dict[str, Any]] = {
    "no_correct": {"bad_data": "flag"},
    "remove": {"bad_data": "remove"},
    "no_zero_injection": {"zero_injection": False},
    "no_events": {"events": False},
}


def _as_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The flags as a function's arguments. One that is not set leaves a site's own in force."""
    if given.get("no_correct") and given.get("remove"):
        raise InputError("--no-correct and --remove exclude each other. Pass one.")
    own = {name: value for name, value in given.items() if value is not False}
    for name in own.keys() & _SWITCHES:
        own |= _SWITCHES[name]
        del own[name]
    return own | {"readings": own["readings"] or None}


def estimate(
    case: opt.CaseOrSites,
    readings: opt.SiteReadings = None,
    meters: opt.Meters = None,
    out: opt.OutFolder = None,
    method: opt.EstimateMethod = None,
    every: opt.Every = None,
    no_correct: opt.NoCorrect = False,
    remove: opt.Remove = False,
    no_events: opt.NoEvents = False,
    history: opt.History = None,
    forecast: opt.Forecast = None,
    hindsight: opt.Hindsight = False,
    confidence: opt.Confidence = None,
    detector: opt.Detector = None,
    overwrite: opt.Overwrite = False,
    theta: opt.Theta = None,
    load_sd: opt.LoadSd = None,
    source_sd: opt.SourceSd = None,
    loads: opt.Loads = None,
    bias_sd: opt.BiasSd = None,
    impedance_sd: opt.ImpedanceSd = None,
    filter: opt.Filter = None,
    pseudo: opt.Pseudo = False,
    target_grl: opt.TargetGrl = None,
    no_zero_injection: opt.NoZeroInjection = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
    jobs: opt.FleetJobs = None,
    scheduler: opt.FleetScheduler = None,
    resume: opt.FleetResume = False,
) -> None:
    """Estimate voltages and flows from your readings, and say what is wrong."""
    if is_fleet(given := _as_keywords(dict(locals()))):
        run_fleet("estimate", given)
        return
    out = given["out"] = out or terminal.new_folder("estimate")
    from pydsse.report import estimate_text

    with terminal.progress_bar("Estimating") as given["progress"]:
        result = pydsse.estimate(**given)
    terminal.say_finding(*estimate_text.event_headline(result, _MOST_EVENTS))
    terminal.say("")
    terminal.say_finding(*estimate_text.headline(result))
    if result.run["n_estimates"] == 1 or not result.run["settings"]["events"]:
        terminal.show(estimate_text.suspect_table(result))
    terminal.say("")
    terminal.say_notes(result.run["notes"])
    terminal.say(f"Results are in {out}: open {out / 'report.html'}")
    if result.run["n_failed"] == result.run["n_estimates"]:
        raise ComputationError("No estimate converged. The warnings above say why.")


def crosscheck(
    case: opt.CaseOrSites,
    readings: opt.SiteReadings = None,
    meters: opt.Meters = None,
    hold: Annotated[
        list[str] | None,
        opt.option("Tags, devices or patterns to withhold. Default: each device.", "A,B"),
    ] = None,
    out: opt.OutFolder = None,
    method: opt.EstimateMethod = None,
    every: Annotated[
        float | None, opt.option("Predict one reading of a meter in S seconds.", "S")
    ] = None,
    no_correct: opt.NoCorrect = False,
    remove: opt.Remove = False,
    no_events: opt.NoEvents = False,
    history: opt.History = None,
    forecast: opt.Forecast = None,
    hindsight: opt.Hindsight = False,
    confidence: opt.Confidence = None,
    detector: opt.Detector = None,
    overwrite: opt.Overwrite = False,
    theta: opt.Theta = None,
    load_sd: opt.LoadSd = None,
    source_sd: opt.SourceSd = None,
    loads: opt.Loads = None,
    bias_sd: opt.BiasSd = None,
    impedance_sd: opt.ImpedanceSd = None,
    filter: opt.Filter = None,
    pseudo: opt.Pseudo = False,
    target_grl: opt.TargetGrl = None,
    no_zero_injection: opt.NoZeroInjection = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
    jobs: opt.FleetJobs = None,
    scheduler: opt.FleetScheduler = None,
    resume: opt.FleetResume = False,
) -> None:
    """Check the estimates and their error bars, by predicting meters that are withheld."""
    given = _as_keywords(locals() | {"hold": opt.added_up(hold)})
    if is_fleet(given):
        run_fleet("crosscheck", given)
        return
    out = given["out"] = out or terminal.new_folder("crosscheck")
    from pydsse.report import crosscheck_text

    with terminal.progress_bar("Withholding meters") as given["progress"]:
        result = pydsse.crosscheck(**given)
    terminal.say_finding(*crosscheck_text.verdict(result))
    terminal.say("", crosscheck_text.method_sentence(result))
    terminal.say_notes(result.run["notes"])
    terminal.say(f"Results are in {out}: open {out / 'report.html'}")
    if not result.run["n_predicted"]:
        raise ComputationError("No reading could be predicted. The sentences above say why.")


def observe(
    case: opt.CaseOrSite,
    readings: opt.SiteReadings = None,
    meters: opt.Meters = None,
    out: opt.OutFile = None,
    overwrite: opt.Overwrite = False,
    pseudo: opt.Pseudo = False,
    no_zero_injection: opt.NoZeroInjection = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Show observability, critical readings and where to add meters. Exits 1 if unobservable."""
    from pydsse.io.output.files import claim_file, write_csv
    from pydsse.report.observation_text import island_sentence, node_names, observation_tables

    claim_file(out, overwrite, case, readings, meters)
    dialect: dict[str, Any] = {"decimal": decimal, "date_order": date_order, "timezone": timezone}
    model = {"readings": readings, "pseudo": pseudo, "no_zero_injection": no_zero_injection}
    seen = pydsse.observe(case, meters=meters, **_as_keywords(model), **dialect)
    verdict = "observable" if seen.observable else "not observable"
    terminal.say(
        f"The network is {verdict}, with {len(seen.meters):,} readings (GRL {seen.grl:.2f})."
        + island_sentence(seen.buses, pseudo)
    )
    terminal.show(*observation_tables(seen.buses, seen.meters, seen.add))
    if out:
        write_csv(seen.meters, out)
    if not seen.observable:
        unseen = listing(node_names(seen.buses)[~seen.buses["observable"]], 40)
        raise ComputationError(f"The voltage at bus {unseen} is not determined. Add those meters.")


def _draft_site(draft: Draft, out: Path, case: str | None, dialect: dict[str, Any]) -> str:
    """Beside the list. It returns what to tell the user."""
    from pydsse.io.output.files import write_text
    from pydsse.io.site import site_text

    if (site := out.with_name("site.toml")).exists():
        return f"{site} exists already, and is left as it is."
    layouts = [(Path(str(table.source)), table.layout) for table in draft.tables]
    write_text(site_text(site.parent, case, out, dialect, layouts), site)
    return f"Drafted {site} too, with each file's layout." + " Name your case in it." * (not case)


def _with_live_tags(
    site: SiteFile, dialect: dict[str, Any], listen_s: float
) -> tuple[Draft, list[str]]:
    """The draft for a site's sources and the files that it has so far, and a line on each."""
    require_extra()
    from pydsse.api.draft import draft, with_rows
    from pydsse.live.announced import announced

    of_files = draft([site.path, *site.readings(True)], **dialect) if site.readings(True) else None
    rows, sources = announced(site, listen_s)
    said = {
        own.health.name: f"{len(own.rows):,} tags"
        if own.rows
        else own.health.trouble or "it sent nothing; try a longer --listen"
        for own in sources
    }
    if not len(rows) and not of_files:
        raise InputError("\n  ".join(["No source has sent a tag:", *map(": ".join, said.items())]))
    return with_rows(of_files, rows), [f"{name}: {text}." for name, text in said.items()]


def meters(
    readings: opt.Readings,
    out: Annotated[
        Path | None, opt.option("Write the draft here, and site.toml beside it.", "FILE")
    ] = None,
    case: Annotated[str | None, opt.option("The case to name in site.toml.", "C")] = None,
    listen: Annotated[
        float, opt.option("Seconds to hear a site's sources. Default: 5.", "S")
    ] = 5.0,
    overwrite: opt.Overwrite = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Show how your exports are read, and draft a meter list and a site file for them."""
    from pydsse.api.draft import draft
    from pydsse.io.output.files import claim_file, csv_text, rounded, write_csv
    from pydsse.io.site import is_site, read_site
    from pydsse.report.layout_text import understood

    site = read_site(readings[0]) if is_site(readings[0]) else None
    claim_file(out, overwrite, [readings[1:], site.readings(True)] if site else readings)
    dialect: dict[str, Any] = {"decimal": decimal, "date_order": date_order, "timezone": timezone}
    if site and site.sources and not readings[1:]:
        found, heard = _with_live_tags(site, dialect, listen)
    else:
        found, heard = draft(readings, **dialect), []
    table = rounded(found.meters, 5)
    if out:
        write_csv(table, out)
    else:
        print(csv_text(table, with_header=True).decode(), end="")
    with redirect_stdout(sys.stdout if out else sys.stderr):
        for each in zip(found.tables, found.prefixes, strict=True):
            terminal.say_finding(*understood(*each))
        terminal.say(
            *heard,
            f"\nDrafted {len(table):,} meters{f' in {out}' * bool(out)}. Fill in bus, and sigma or "
            "accuracy_pct. For a flow, make the kind p_flow or q_flow and give to_bus. A load that "
            "reads positive needs scale -1, and customers on one bus part true.",
        )
        if out and not site:
            terminal.say(_draft_site(found, out, case, dialect))


def calibrate(
    case: opt.CaseOrSites,
    readings: opt.SiteReadings = None,
    meters: opt.Meters = None,
    out: Annotated[
        Path | None, opt.option("The mended case; or a fleet's folder.", "MENDED.m")
    ] = None,
    overwrite: opt.Overwrite = False,
    most_changes: Annotated[int | None, opt.option("Default: 20.", "N")] = None,
    confidence: Annotated[
        float | None, opt.option("p of the intervals. Default: 0.95.", "P")
    ] = None,
    bias_sd: opt.BiasSd = None,
    impedance_sd: opt.ImpedanceSd = None,
    pseudo: opt.Pseudo = False,
    no_zero_injection: opt.NoZeroInjection = False,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
    jobs: opt.FleetJobs = None,
    scheduler: opt.FleetScheduler = None,
    resume: opt.FleetResume = False,
) -> None:
    """Mend a case's taps, shunts and impedances, and meters' gains, to fit a recording."""
    if is_fleet(given := _as_keywords(dict(locals()))):
        run_fleet("calibrate", given)
        return
    out = given["out"] = out or terminal.new_folder("calibrate") / "mended.m"
    from pydsse.api.calibrate import meters_file
    from pydsse.report.event_text import calibration_headline

    result = pydsse.calibrate(**given)
    terminal.say_finding(*calibration_headline(result.changes, result.run))
    terminal.say("")
    terminal.say_notes(result.run["notes"])
    listed = "" if result.meters is None else f", and the mended meter list to {meters_file(out)}"
    terminal.say(f"Wrote the case to {out}{listed}")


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
    from pydsse.io.output.files import claim_file, write_text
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
    write_text(fits_as_toml(fits), out)
    terminal.say(f"Wrote {len(fits.usable)} of {len(table)} fits. Use them with --loads {out}")
