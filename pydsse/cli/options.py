"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def option(help: str, metavar: str, *names: str, panel: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, show_default=False, rich_help_panel=panel)


def flag(name: str, help: str, panel: str | None = None) -> Any:
    return Option(name, help=help, show_default=False, rich_help_panel=panel)


def example(*lines: str) -> str:
    return "Example:\n\n" + "\n\n".join(lines)


def added_up(repeats: list[str] | None) -> str | None:
    """`--plan a --plan b,c` means `--plan a,b,c`."""
    return ",".join(repeats) if repeats else None


def bus_list(repeats: list[str] | None) -> list[int | str]:
    buses = " ".join(repeats or ()).replace(",", " ").split()
    return [int(bus) if bus.isdecimal() and bus[0] != "0" else bus for bus in buses]


CASE_HELP = "A MATPOWER case name, or the path of a .m, .mat, .dss, .json or .raw file."
MODEL, FILE, FLEET = "Model", "If the file is ambiguous", "For many site files"

CaseArgument = Annotated[str, Argument(help=CASE_HELP, metavar="CASE", show_default=False)]
CaseOrSite = Annotated[
    str,
    Argument(help=f"{CASE_HELP} Or a site file, site.toml.", metavar="CASE", show_default=False),
]
CaseOrSites = Annotated[
    str,
    Argument(
        help=f"{CASE_HELP} Or a site file, site.toml; or for a fleet many, or a folder of them.",
        metavar="CASE",
        show_default=False,
    ),
]
FleetJobs = Annotated[int | None, option("Processes. Default: the cores.", "N", panel=FLEET)]
FleetScheduler = Annotated[str | None, option("Run the feeders on Dask.", "ADDRESS", panel=FLEET)]
FleetResume = Annotated[bool, flag("--resume", "Skip the feeders that are done in --out.", FLEET)]
_FILES = "CSV, Parquet, xlsx, NEM12 or Green Button files, also zipped"
Readings = Annotated[
    list[Path],
    Argument(help=f"{_FILES}; or a site file.", metavar="READINGS...", show_default=False),
]
SiteReadings = Annotated[
    list[Path] | None,
    Argument(help=f"{_FILES}. Default: the site's.", metavar="[READINGS]...", show_default=False),
]
Meters = Annotated[Path | None, option("A meter list, for exports that go by tags.", "FILE")]
History = Annotated[
    list[Path] | None, option("Earlier readings, to learn the loads' shapes. Repeat it.", "FILE")
]
Forecast = Annotated[list[Path] | None, option("Your own forecasts of the loads.", "FILE")]
Hindsight = Annotated[bool, flag("--hindsight", "Use late readings at their own times.")]
OutFolder = Annotated[Path | None, option("Results folder. Default: a new one in results/.", "DIR")]
OutFile = Annotated[Path | None, option("Write the table to this CSV file.", "FILE")]
Overwrite = Annotated[bool, flag("--overwrite", "Replace earlier results.")]

Duration = Annotated[float | None, option("Simulated seconds.", "S")]
Step = Annotated[float | None, option("Seconds between ticks. Default: 1/60.", "S")]
ScadaPeriod = Annotated[list[str] | None, option("SCADA periods in seconds.", "1,2,4")]
Plans = Annotated[
    list[str] | None, option("full, reduced, phasor, ami, sparse, nightly or a plan file.", "A,B")
]
Truth = Annotated[
    str | None, option("auto (default), matpower, runpf, opendss or python.", "ENGINE")
]
Seed = Annotated[int | None, option("Fixes all randomness. Default: 0.", "N")]
Jobs = Annotated[int | None, option("Workers. Default: the cores.", "N")]
Preset = Annotated[str | None, option("'paper': 6 hours of the paper's three methods.", "NAME")]
Every = Annotated[float | None, option("Estimate every S seconds, not at every time.", "S")]

EstimateMethod = Annotated[
    str | None,
    option(
        "wls (default for a snapshot), tracking (default for a series), correlated, aged, "
        "lav, proposed, traditional, static or linear.",
        "M",
    ),
]
NoCorrect = Annotated[bool, flag("--no-correct", "Only report; change nothing.")]
Remove = Annotated[bool, flag("--remove", "Remove bad readings, not correct.")]
NoEvents = Annotated[bool, flag("--no-events", "Do not look for causes.")]
Confidence = Annotated[float | None, option("p of the test. Default: 0.95.", "P")]
Detector = Annotated[str | None, option("largest, wls or cme.", "TEST")]

Profiles = Annotated[
    str | None, option("True loads from a table of profiles, 'appliances' or 'daily'.", "FILE")
]
ProfilesPerBus = Annotated[int | None, option("Profiles summed at each bus. Default: 20.", "K")]

AmiMeans = Annotated[bool, flag("--ami-means", "Smart meters report the mean over their period.")]
Realistic = Annotated[
    bool, flag("--realistic", "Meters' errors are mostly constant, and lines are 10% off.")
]

Theta = Annotated[
    float | None, option("Loads' decay rate in 1/s. Default: 0.0125.", "X", panel=MODEL)
]
LoadSd = Annotated[float | None, option("Loads' relative spread. Default: 0.14.", "X", panel=MODEL)]
SourceSd = Annotated[float | None, option("Source voltage's spread. Default: 0.", "X", panel=MODEL)]
Loads = Annotated[Path | None, option("Parameters from `pydsse fit`.", "FILE", panel=MODEL)]
BiasSd = Annotated[
    float | None, option("Meters' least constant error, in sigmas.", "X", panel=MODEL)
]
ImpedanceSd = Annotated[
    float | None,
    option("How far the impedances may be off. Default: 0.1 for tracking.", "X", panel=MODEL),
]
Filter = Annotated[
    str | None, option("Of tracking: auto (default), exact or cliques.", "NAME", panel=MODEL)
]
Pseudo = Annotated[bool, flag("--pseudo", "Let forecasts stand in for unmetered loads.", MODEL)]
TargetGrl = Annotated[
    float | None, option("Add synthetic readings up to this many for each state.", "X", panel=MODEL)
]
NoZeroInjection = Annotated[
    bool, flag("--no-zero-injection", "Do not hold unloaded buses at zero injection.", MODEL)
]

Decimal = Annotated[str | None, option("The decimal mark.", "point|comma", panel=FILE)]
DateOrder = Annotated[str | None, option("Day, month or year first.", "dmy|mdy|ymd", panel=FILE)]
Timezone = Annotated[str | None, option("Zone of times that name none.", "ZONE", panel=FILE)]
