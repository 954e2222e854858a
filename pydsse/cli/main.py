"""The `pydsse` command: its subcommands, and how it ends."""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from pydsse.cli import cases, live, readings, studies, terminal
from pydsse.cli.options import example
from pydsse.errors import InputError, PydsseError, PydsseWarning
from pydsse.version import __version__

#: The commands under the headings of `--help`, each with an example.
_COMMANDS: dict[str, dict[Callable[..., None], str]] = {
    "With your own readings, in the usual order": {
        readings.meters: "examples/exports/scada.csv --out draft.csv",
        readings.observe: "case33bw examples/snapshot.csv",
        readings.estimate: "case33bw examples/snapshot.csv --out results/mine",
        readings.crosscheck: "case33bw examples/series.csv --out results/check",
        readings.calibrate: "case33bw examples/series.csv --out mended.m",
        readings.fit: "readings.csv --out loads.toml",
    },
    "With simulated readings, as in the paper": {
        studies.study: "--case case69 --duration 60 --scada-period 2",
        studies.simulate: "case33bw --duration 20 --out results/data",
    },
    "Live": {
        live.serve: "site.toml --out results/live",
        live.replay: "case33bw examples/live.toml --serve",
    },
    "A network alone, and your installation": {
        cases.validate: "case33bw case118",
        cases.powerflow: "case33bw --out voltages.csv",
        cases.place: "case33bw --existing 1 --forbidden 2,3",
        cases.doctor: "",
    },
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=example(
        "pydsse study --duration 60",
        "pydsse estimate case33bw examples/series.csv",
        "pydsse COMMAND --help",
    ),
)
for _heading, _examples in _COMMANDS.items():
    for _command, _arguments in _examples.items():
        _example = example(f"pydsse {_command.__name__} {_arguments}".strip())
        app.command(epilog=_example, rich_help_panel=_heading)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"pydsse {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """State estimation for distribution feeders whose meters are not synchronised."""


def _fail(message: object, code: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(code)


def _leave_the_solver_behind(ended: SystemExit) -> None:
    """An interrupted placement still runs, and Python would wait for it."""
    is_program = "pydsse" in Path(sys.argv[0]).parts[-2:] or "run_study" in sys.argv[0]
    if is_program and any(thread.name == "placement" for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(ended.code if isinstance(ended.code, int) else 0)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit codes: 0 done, 1 a failed check or computation, 2 bad input, 130 interrupted."""
    # Searching the libraries' objects for garbage would take a quarter of a small job's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy console cannot show μ or θ
    with warnings.catch_warnings():
        warnings.simplefilter("always", PydsseWarning)
        warnings.showwarning = terminal.warn  # type: ignore[assignment]
        try:
            app(arguments, prog_name="pydsse")
        except PydsseError as error:
            _fail(error, 2 if isinstance(error, InputError) else 1)
        except OSError as error:
            place = f" ({error.filename})" if error.filename else ""
            cause = os.strerror(error.errno) if error.errno else error
            _fail(f"{cause}{place}. Check the path, its rights and the free space.", 1)
        except MemoryError:
            _fail("Out of memory. Try fewer --jobs, or a smaller case or file.", 1)
        except SystemExit as ended:
            _leave_the_solver_behind(ended)
            raise
