"""The site file: a feeder's case, meter list and settings, its files and its live sources."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from pydsse.errors import InputError
from pydsse.io.layouts.layout import LaidOut, Layout
from pydsse.io.toml import parse_toml, toml_line
from pydsse.resources import BUNDLED_CASES

#: The settings that name files of readings. A `[[file]]` gives such a file only its layout.
EARLIER = ("history", "forecast")
_OF_LISTS = 12  # a draft leaves longer ones to be found anew


def is_site(given: object) -> bool:
    is_toml = isinstance(given, str | Path) and Path(given).suffix.lower() == ".toml"
    return is_toml and Path(str(given)).parent != BUNDLED_CASES


class FileEntry(NamedTuple):
    """One `[[file]]`."""

    folder: Path
    pattern: str  # as it is written
    layout: Layout

    def paths(self) -> list[Path]:
        """Without the files that spreadsheets and copies in progress leave about."""
        pattern = os.path.expanduser(self.pattern.replace("\\", "/"))  # noqa: PTH111
        if (self.folder / pattern).is_file():
            return [self.folder / pattern]
        names = glob.glob(pattern, root_dir=self.folder, recursive=True)  # noqa: PTH207
        found = (self.folder / name for name in sorted(names))
        return [path for path in found if path.is_file() and not path.name.startswith("~$")]

    def as_json(self) -> list[Any]:
        return [str(self.folder.resolve()), self.pattern, self.layout.as_dict()]

    @classmethod
    def from_json(cls, folder: str, pattern: str, layout: Mapping[str, Any]) -> FileEntry:
        return cls(Path(folder), pattern, Layout(**layout))


def laid_out(entries: Sequence[FileEntry], sources: Iterable[Any]) -> list[Any]:
    """Each file with what the entries that cover it state. A later entry adds to an earlier one."""
    covered = [(entry, {path.resolve() for path in entry.paths()}) for entry in entries]
    found = []
    for source in sources:
        path = Path(source).resolve() if isinstance(source, str | PurePath) else None
        if own := [entry for entry, paths in covered if path in paths]:
            layout = reduce(Layout.overlaid, (entry.layout for entry in own))
            source = LaidOut(Path(source), layout, own[-1].pattern)
        found.append(source)
    return found


@dataclass(frozen=True)
class SiteFile:
    """Paths are as they are seen from the working folder."""

    path: Path
    case: str | None
    meters: Path | None
    settings: dict[str, Any]
    files: tuple[FileEntry, ...]
    sources: tuple[Mapping[str, Any], ...] = field(repr=False)  # they may hold passwords
    serve: Mapping[str, Any] = field(repr=False)

    def earlier(self, setting: str) -> list[Path]:
        given = self.settings.get(setting, [])
        patterns = given if isinstance(given, list) else [given]
        return self._existing(FileEntry(self.path.parent, str(each), Layout()) for each in patterns)

    def _existing(self, entries: Iterable[FileEntry]) -> list[Path]:
        found = []
        for entry in entries:
            if not (paths := entry.paths()):
                raise InputError(
                    f"{self.path} names {entry.pattern!r}, but no such file exists. Check the "
                    "path, which counts from the site file's folder."
                )
            found += paths
        return found

    def readings(self, may_lack: bool = False) -> list[Path]:
        """Each once. A pattern may also cover the site's own files, which are left out."""
        earlier = (path for setting in EARLIER for path in self.earlier(setting))
        others = {Path(p).resolve() for p in (self.path, self.case, self.meters, *earlier) if p}
        every = (
            [p for e in self.files for p in e.paths()] if may_lack else self._existing(self.files)
        )
        return list({p.resolve(): p for p in every if p.resolve() not in others}.values())

    @property
    def inputs(self) -> list[Any]:
        own = [self.earlier(setting) for setting in EARLIER]
        return [self.case, self.meters, self.settings.get("loads"), own, self.readings(True)]


def _tables(content: dict[str, Any], key: str, path: Path) -> list[dict[str, Any]]:
    tables = content.pop(key, [])
    if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
        raise InputError(f"In {path}, begin each {key} with a line [[{key}]], in double brackets.")
    return tables


def _entry(table: dict[str, Any], number: int, path: Path) -> FileEntry:
    if not isinstance(pattern := table.pop("path", None), str) or not pattern:
        raise InputError(
            f'In {path}, [[file]] number {number} needs a line such as path = "a.csv".'
        )
    where = f"{path}, under {pattern!r} (settings for all files go above the first [[file]])"
    return FileEntry(path.parent, pattern, Layout.read(table, where))


def _beside(site: Path, name: str) -> Path:
    return site.parent / Path(name.replace("\\", "/")).expanduser()


def _case_beside(site: Path, name: str) -> str:
    """A name without an ending is that of a file there if one exists, and else a known case's."""
    path = _beside(site, name)
    is_file = path.suffix or any(
        Path(f"{path}{end}").is_file() for end in ("", ".m", ".mat", ".dss")
    )
    return str(path) if is_file else name


def read_site(file: Any) -> SiteFile:
    content = parse_toml(path := Path(file).expanduser(), "site file")
    files = [_entry(table, n, path) for n, table in enumerate(_tables(content, "file", path), 1)]
    sources, case, meters = (
        _tables(content, "source", path),
        content.pop("case", ""),
        content.pop("meters", ""),
    )
    if not isinstance(case, str) or not isinstance(meters, str) or is_site(case):
        raise InputError(
            f'In {path}, case and meters each name one file, as in case = "feeder.dss".'
        )
    meters, case = meters and _beside(path, meters), case and _case_beside(path, case)
    if not isinstance(serve := content.pop("serve", {}), dict):
        raise InputError(f"In {path}, begin the settings of `serve` with a line [serve].")
    if isinstance(loads := content.get("loads"), str):
        content["loads"] = _beside(path, loads)
    return SiteFile(
        path, case or None, meters or None, content, tuple(files), tuple(sources), serve
    )


def case_in(given: Any) -> Any:
    """The case of a site file, and anything else as it is."""
    if not is_site(given):
        return given
    if not (case := read_site(given).case):
        raise InputError(
            f'{given} names no case. Add a line such as case = "feeder.dss" at its top.'
        )
    return case


def site_text(
    folder: Path,
    case: str | None,
    meters: Path,
    settings: Mapping[str, Any],
    layouts: Sequence[tuple[Path, Layout]],
) -> str:
    """A draft that is to lie in that folder. A file with several layouts gets what they share."""

    def relative(path: Path | str) -> str:
        try:
            return Path(os.path.relpath(path, folder)).as_posix()
        except ValueError:  # on another drive
            return Path(path).resolve().as_posix()

    own = toml_line("case", relative(case) if case and Path(case).is_file() else case or "")
    lines = [
        own + "  # a MATPOWER case's name, or a file" * (not case),
        toml_line("meters", relative(meters)),
    ]
    lines += [toml_line(key, value) for key, value in settings.items() if value]
    shared: dict[Path, dict[str, Any]] = {}
    for path, keys in ((path, layout.as_dict()) for path, layout in layouts):
        shared[path] = {k: v for k, v in shared.get(path, keys).items() if keys.get(k) == v}
    for path, keys in shared.items():
        keys = {
            k: v for k, v in keys.items() if not isinstance(v, list | dict) or len(v) <= _OF_LISTS
        }
        lines += [
            "",
            "[[file]]",
            *(toml_line(*each) for each in ({"path": relative(path)} | keys).items()),
        ]
    return "\n".join([*lines, ""])
