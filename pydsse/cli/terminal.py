"""Results go to standard output; progress, warnings and errors to standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.table import Table

if TYPE_CHECKING:
    from pydsse.report.tables import TextTable

_PIPED_WIDTH = 10_000
_WARNED: set[str] = set()


def say(*lines: str) -> None:
    for line in lines:
        print(line)


def warn(message: object, *_: object, **__: object) -> None:
    """Also stands in for `warnings.showwarning`."""
    _WARNED.add(str(message))
    print(f"warning: {message}", file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    """Those that the user has not just seen as a warning."""
    say(*(f"Note: {note}" for note in notes if note not in _WARNED or not sys.stdout.isatty()))


def say_finding(lead: str, sentences: Iterable[str]) -> None:
    say(lead, *(f"  {sentence}" for sentence in sentences))


def show(*tables: TextTable) -> None:
    width = None if sys.stdout.isatty() else _PIPED_WIDTH
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    for content in (table for table in tables if table.rows):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for number, name in enumerate(content.header):
            table.add_column(name, justify="right" if number else "left", overflow="fold")
        for row in content.rows:
            table.add_row(*row)
        console.print(f"\n{content.title}", style="bold")
        console.print(table)
        if content.note:
            console.print(content.note, style="dim")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Shown only on a terminal."""
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    console = Console(file=sys.stderr)
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(f"{label} (a first run compiles for a while)", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description=label)


def new_folder(job: str) -> Path:
    """A folder under results/ that does not exist yet."""
    stem = Path("results", f"{job}-{time.strftime('%Y%m%d-%H%M%S')}")
    numbered = (Path(f"{stem}-{number}") for number in range(2, 1000))
    return next(path for path in (stem, *numbered) if not path.exists())
