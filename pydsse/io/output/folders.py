"""A folder of results. Only files that pydsse wrote are ever replaced or removed, and no input."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from pydsse.errors import InputError
from pydsse.io.output.files import RUN_FILE, UNFINISHED, PathLike, refuse_inputs, write_json

#: Every figure that a report may have.
FIGURES = (
    *("ages", "checks", "cumulative_error", "detection", "false_alarms", "feeder"),
    *("j_synchronised", "j_weights", "loading", "matpower_check", "roc", "timeline"),
    *("truncation", "voltage_profile", "voltages"),
)
_FIGURE_FILES = [f"figures/{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf")]
#: What release 0.1 wrote, whose run.json lists no files. Each job's has a key of its own.
_UNLISTED = {
    "studies": ["sweep.csv", "runs.csv"],
    "n_estimates": [
        *("states.csv", "flows.csv", "checks.csv", "suspects.csv", "meters.csv"),
        *("report.html", *_FIGURE_FILES),
    ],
    "timings/wall_s": [
        *("summary.csv", "detection.csv", "roc.csv", "meters.csv", "truncation.csv"),
        *("traces.parquet", "report.html", *_FIGURE_FILES),
    ],
    "ticks": ["readings.csv", "truth.csv"],
}
_HEADER, _PROGRESS = "settings.json", ("checkpoint.npz", "point-[0-9]*.json", ".*.pydsse-partial")
_STAGE, _BACKUP = ".pydsse-new", ".pydsse-earlier"


def _own_json(path: Path) -> dict[str, Any] | None:
    """The content of a run.json or a settings.json, if pydsse wrote it."""
    with suppress(OSError, ValueError):
        content = json.loads(path.read_text("utf-8"))
        if isinstance(content, dict) and {"format_version", "settings"} <= content.keys():
            return content
    return None


def settings_in(folder: Path) -> dict[str, Any]:
    """Those of a folder's unfinished run, or else of its finished one, if it has either."""
    run = _own_json(folder / UNFINISHED / _HEADER) or _own_json(folder / RUN_FILE)
    return dict(run["settings"]) if run else {}


def _results_in(folder: Path) -> set[str]:
    """The files of the finished run in a folder, as far as they still exist."""
    if not (run := _own_json(folder / RUN_FILE)):
        return set()
    keys = {*run, *(f"timings/{key}" for key in run.get("timings", ()))}
    names = run.get("files") or next((own for key, own in _UNLISTED.items() if key in keys), [])
    inside = (n for n in map(str, names) if not {"..", "/"} & set(PurePosixPath(n).parts))
    return {name for name in (*inside, RUN_FILE) if (folder / name).is_file()}


class ResultFolder:
    """Results grow under `unfinished/` and move up together, run.json last.

    `names` are the files that the job may write beside run.json; "figures" stands for those.
    `inputs` are the files that it reads.
    """

    def __init__(
        self,
        path: PathLike,
        names: Sequence[str],
        overwrite: bool,
        resume: bool,
        inputs: Sequence[Path],
    ) -> None:
        self.path, self._resume = Path(path), resume
        self.unfinished = self.path / UNFINISHED
        files = [f for name in names for f in (_FIGURE_FILES if name == "figures" else [name])]
        for folder in (self.path, self.unfinished, *[self.path / "figures"] * ("figures" in names)):
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file, and must be a folder. Choose another --out.")
        earlier = _results_in(self.path)
        refuse_inputs([self.path / name for name in (*files, *earlier, RUN_FILE)], inputs)
        self._refuse_others([name for name in (*files, RUN_FILE) if name not in earlier])
        self.has_results, is_unfinished = bool(earlier), bool(_own_json(self.unfinished / _HEADER))
        if not (is_unfinished or resume):
            self._refuse_others([f"{UNFINISHED}/{path.name}" for path in self._progress()])
        if is_unfinished and not (overwrite or resume):
            raise InputError(
                f"{self.path} holds an unfinished run. Pass --resume to go on with it, "
                "--overwrite to start again, or choose another --out."
            )
        if earlier and not (overwrite or resume):
            raise InputError(
                f"{self.path} holds results already ({min(earlier)}). "
                "Choose another --out, or pass --overwrite."
            )

    def _refuse_others(self, names: Sequence[str]) -> None:
        for path in (self.path / name for name in names):
            if path.exists() or path.is_symlink():
                raise InputError(
                    f"{path} exists, and is not listed as a result of pydsse, so not even "
                    "--overwrite replaces it. Move it, or choose another --out."
                )

    def _progress(self) -> list[Path]:
        return [path for each in (*_PROGRESS[:2], _HEADER) for path in self.unfinished.glob(each)]

    def _clear_progress(self) -> None:
        for path in (*self._progress(), *self.unfinished.glob(_PROGRESS[2])):
            path.unlink()

    def open(self) -> Path:
        """The folder for work in progress. Unless the job resumes, the first call empties it."""
        if not self._resume:
            self._clear_progress()
            self._resume = True
        self.unfinished.mkdir(parents=True, exist_ok=True)
        return self.unfinished

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A folder whose files become the results if the block ends well."""
        stage = self.unfinished / _STAGE
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir(parents=True)
        try:
            yield stage
            self._commit(stage)
            self._clear_progress()
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            for folder in (self.unfinished, self.path / "figures"):
                with suppress(OSError):  # unless something else is in it
                    folder.rmdir()

    def _commit(self, stage: Path) -> None:
        """Exchange the earlier results for the new ones, or leave them whole."""
        new = sorted(p.relative_to(stage).as_posix() for p in stage.rglob("*") if p.is_file())
        new, earlier = sorted(new, key=lambda name: name == RUN_FILE), _results_in(self.path)
        self._refuse_others([name for name in new if name not in earlier])
        run = json.loads((stage / RUN_FILE).read_text("utf-8"))
        write_json(run | {"files": new}, stage / RUN_FILE)
        backup = self.unfinished / _BACKUP
        moves = [(self.path / n, backup / n) for n in sorted(earlier, key=lambda n: n != RUN_FILE)]
        moves += [(stage / name, self.path / name) for name in new]
        done = []
        try:
            for source, target in moves:
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            shutil.rmtree(backup, ignore_errors=True)
            raise
        shutil.rmtree(backup, ignore_errors=True)
