"""The commands that simulate: `study` and `simulate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import pydsse
from pydsse.cli import options as opt
from pydsse.cli import terminal
from pydsse.cli.memory import keep_freed_memory
from pydsse.errors import ComputationError, InputError, PydsseError


def _latest_unfinished() -> Path:
    from pydsse.io.output.files import UNFINISHED

    found = sorted(Path("results").glob(f"study-*/{UNFINISHED}"))
    if not found:
        raise InputError("There is no unfinished study in results/. Name its folder with --out.")
    return found[-1].parent


def _is_sweep(given: dict[str, Any], out: Path, resume: bool) -> bool:
    from pydsse.io.output.checkpoint import load_header
    from pydsse.io.output.files import UNFINISHED

    saved = load_header(out / UNFINISHED)["settings"] if resume else {}
    return bool({"sweep", "variants"} & (given.keys() | saved.keys()))


def _show_study(result: pydsse.StudyResult, out: Path) -> None:
    from pydsse.report import study_text

    terminal.show(*study_text.method_tables(result), *study_text.paper_tables(result))
    terminal.show(*study_text.event_tables(result))
    terminal.say("")
    terminal.say_finding(*study_text.headline(result))
    terminal.say("", study_text.truth_sentence(result.run))
    terminal.say_notes(study_text.concerns(result))
    terminal.say(f"Results are in {out}: open {out / 'report.html'}")
    if (result.summary["n_failed"] == result.summary["n_estimates"]).any():
        raise ComputationError("A method gave no estimate at all. See n_failed in summary.csv.")


def _show_sweep(result: pydsse.SweepResult, out: Path) -> None:
    from pydsse.report.tables import text_table

    keys = list(result.table.columns[: result.table.columns.get_loc("n_seeds") + 1])
    shown = [*keys, "fpr_pct", "detected_pct", "se_error_mean", "n_failed"]
    terminal.show(text_table("Means across seeds", result.table[shown], most=60))
    terminal.say("", f"The table, with intervals, is in {out / 'sweep.csv'}")


def study(
    file: Annotated[
        Path | None, Argument(help="A TOML file of settings. Flags win.", show_default=False)
    ] = None,
    preset: opt.Preset = None,
    case: Annotated[str | None, opt.option(f"{opt.CASE_HELP} Default: case33bw.", "C")] = None,
    duration: opt.Duration = None,
    step: opt.Step = None,
    scada_period: opt.ScadaPeriod = None,
    plan: opt.Plans = None,
    method: Annotated[
        list[str] | None,
        opt.option(
            "ideal, traditional, proposed, static, aged, linear, correlated, tracking or lav.",
            "A,B",
        ),
    ] = None,
    truth: opt.Truth = None,
    profiles: opt.Profiles = None,
    profiles_per_bus: opt.ProfilesPerBus = None,
    ami_means: opt.AmiMeans = False,
    realistic: opt.Realistic = False,
    seed: opt.Seed = None,
    every: opt.Every = None,
    jobs: opt.Jobs = None,
    out: opt.OutFolder = None,
    overwrite: opt.Overwrite = False,
    resume: Annotated[bool, opt.flag("--resume", "Go on with an unfinished run.")] = False,
    scheduler: Annotated[str | None, opt.option("Run a sweep on Dask.", "ADDRESS")] = None,
    theta: opt.Theta = None,
    load_sd: opt.LoadSd = None,
    source_sd: opt.SourceSd = None,
    loads: opt.Loads = None,
    bias_sd: opt.BiasSd = None,
    impedance_sd: opt.ImpedanceSd = None,
    filter: opt.Filter = None,
    pseudo: opt.Pseudo = False,
    target_grl: opt.TargetGrl = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Simulate a feeder with MATPOWER or OpenDSS as the truth, and score the methods (600 s)."""
    flags: dict[str, Any] = locals() | {
        "pseudo": pseudo or None,
        "ami_means": ami_means or None,
        "realistic": realistic or None,
    }
    from pydsse.io.output.files import UNFINISHED
    from pydsse.settings.sources import given_settings

    for name in ("file", "overwrite", "resume", "scheduler"):
        del flags[name]
    flags |= {name: opt.added_up(flags[name]) for name in ("scada_period", "plan", "method")}
    given = given_settings(file, flags)
    named = given.pop("out", None)
    if named:
        out = Path(str(named))
    else:
        out = _latest_unfinished() if resume else terminal.new_folder("study")
    is_sweep = _is_sweep(given, out, resume)
    if scheduler and not is_sweep:
        raise InputError("--scheduler is for sweeps. Add a table [sweep] to the settings file.")
    flags |= {"out": out, "overwrite": overwrite, "resume": resume}
    keep_freed_memory()
    try:
        with terminal.progress_bar("Simulating") as flags["progress"]:
            result: Any = (
                pydsse.run_sweep(file, scheduler=scheduler, **flags)
                if is_sweep
                else pydsse.run_study(file, **flags)
            )
    except (KeyboardInterrupt, OSError, PydsseError) as error:
        if (out / UNFINISHED / "settings.json").exists() and not isinstance(error, InputError):
            terminal.warn(f'The run is unfinished. Go on with: pydsse study --resume --out "{out}"')
        raise
    (_show_sweep if is_sweep else _show_study)(result, out)


def simulate(
    case: opt.CaseArgument,
    file: Annotated[
        Path | None, Argument(help="A study's TOML file. Flags win.", show_default=False)
    ] = None,
    out: opt.OutFolder = None,
    preset: opt.Preset = None,
    duration: opt.Duration = None,
    step: opt.Step = None,
    scada_period: opt.ScadaPeriod = None,
    plan: opt.Plans = None,
    truth: opt.Truth = None,
    profiles: opt.Profiles = None,
    profiles_per_bus: opt.ProfilesPerBus = None,
    ami_means: opt.AmiMeans = False,
    realistic: opt.Realistic = False,
    seed: opt.Seed = None,
    jobs: opt.Jobs = None,
    overwrite: opt.Overwrite = False,
    theta: opt.Theta = None,
    load_sd: opt.LoadSd = None,
    source_sd: opt.SourceSd = None,
    loads: opt.Loads = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    timezone: opt.Timezone = None,
) -> None:
    """Write a data set: readings.csv and truth.csv (60 s of plan full at 2 s by default)."""
    out = out or terminal.new_folder("data")
    given: dict[str, Any] = locals() | {
        "ami_means": ami_means or None,
        "realistic": realistic or None,
    }
    from pydsse.report.study_text import truth_sentence

    given |= {name: opt.added_up(given[name]) for name in ("scada_period", "plan")}
    with terminal.progress_bar("Simulating") as given["progress"]:
        data = pydsse.simulate(**given)
    terminal.say(truth_sentence(data.run))
    terminal.say_notes(data.run["notes"])
    terminal.say(f"Wrote {out / 'readings.csv'} and {out / 'truth.csv'}")
