"""`estimate`, `calibrate` and `crosscheck`, when they are given many site files."""

from pathlib import Path
from typing import Any

import pydsse
from pydsse.cli import terminal
from pydsse.errors import ComputationError, InputError

_MOST_SHOWN = 10


def is_fleet(given: dict[str, Any]) -> bool:
    """If it is not, the flags of a fleet are taken out of the arguments."""
    from pydsse.io.site import is_site

    case, others = given["case"], given["readings"] or []
    is_folder = Path(case).is_dir() and any(Path(case).rglob("*.toml"))
    is_folder = is_folder and all(is_site(own) or own.is_dir() for own in others)
    has_flags = any(given.get(name) is not None for name in ("jobs", "scheduler", "resume"))
    if is_folder or (is_site(case) and (has_flags or any(is_site(own) for own in others))):
        return True
    if has_flags:
        raise InputError("--jobs, --scheduler and --resume are for a fleet. Give site files.")
    del given["jobs"], given["scheduler"]
    return False


def run_fleet(job: str, given: dict[str, Any]) -> None:
    from pydsse.report.fleet_text import FINE, headline

    sites = [given.pop("case"), *(given.pop("readings") or [])]
    if given.get("resume") and not given["out"]:
        raise InputError("--resume needs the fleet's folder. Name it with --out.")
    out = given["out"] = given["out"] or terminal.new_folder("fleet")
    try:
        with terminal.progress_bar("Feeders") as progress:
            fleet = pydsse.run_fleet(job, sites, progress=progress, **given)
    except KeyboardInterrupt:
        terminal.warn(f'The fleet is unfinished. Repeat the command with --resume --out "{out}"')
        raise
    terminal.say_finding(*headline(fleet.table, fleet.run))
    needing = fleet.table[fleet.table["status"] != FINE]
    for row in needing[:_MOST_SHOWN].to_dict("records"):
        lead = f"\n{row['rank']}. {row['feeder']}: {row['attention']}"
        terminal.say_finding(lead, row["detail"].splitlines())
    more = f"{len(needing) - _MOST_SHOWN:,} more need attention. " * (len(needing) > _MOST_SHOWN)
    terminal.say(f"\n{more}Results are in {out}: open {out / 'report.html'}")
    if count := fleet.run["n_failed"]:
        raise ComputationError(
            f"{count:,} of the feeders failed. Mend what fleet.csv says of each, and repeat the "
            f'command with --resume --out "{out}"'
        )
