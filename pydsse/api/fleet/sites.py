"""Finds a fleet's site files, names their feeders, and tells whether their inputs have changed."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydsse.errors import InputError
from pydsse.io.output.files import PathLike, input_files
from pydsse.io.site import is_site
from pydsse.version import __version__


def _sites_in(given: Path, out: Path) -> list[Path]:
    if not given.is_dir():
        if not is_site(given):
            raise InputError(
                f"{given} is no site file. A fleet takes only those, or folders of them; name each "
                "feeder's readings in its own."
            )
        return [given]
    found = sorted({*given.glob("*.toml"), *given.rglob("site.toml")})
    found = [own for own in found if own.name[0] != "." and not own.is_relative_to(out / "feeders")]
    if not found:
        raise InputError(
            f"The folder {given} holds no .toml file, and no site.toml below it. Give site files, "
            "or the file of a case."
        )
    return found


def named_sites(given: Iterable[PathLike], out: Path) -> dict[str, Path]:
    """A feeder has the name of its file, or of the folder of its site.toml.

    Where names are alike, those of the folders above come before them.
    """
    every = (site for own in given for site in _sites_in(Path(own).expanduser().absolute(), out))
    if not (sites := list(dict.fromkeys(site.parent.resolve() / site.name for site in every))):
        raise InputError("A fleet needs at least one site file.")
    parts = [[*own.parent.parts[1:], *[own.stem] * (own.name != "site.toml")] for own in sites]
    names = [own.pop() if own else "site" for own in parts]
    while True:
        counts = Counter(name.casefold() for name in names)
        if not (alike := [at for at, name in enumerate(names) if counts[name.casefold()] > 1]):
            return dict(zip(names, sites, strict=True))
        for at in alike:
            names[at] = f"{parts[at].pop() if parts[at] else at + 1}-{names[at]}"


def inputs_digest(site: Path) -> str:
    """Of pydsse's version, and the size and the time of each input. Empty if the site is faulty."""
    with suppress(InputError, OSError):
        files = input_files(site)
        for script in [own for own in files if own.suffix.lower() == ".dss"]:  # it may call others
            files += sorted(script.parent.rglob("*.[dD][sS][sS]"))
        marks = [(str(own), (about := own.stat()).st_size, about.st_mtime_ns) for own in files]
        return hashlib.sha256(json.dumps([__version__, marks]).encode()).hexdigest()
    return ""
