"""Writes the fixtures of this folder. It is meant for the code of commit a48f15e only."""

import json
import lzma
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
from scipy.io import savemat

import pydsse
from pydsse.study import runner
from tests.helpers import mpc
from tests.release import jobs
from tests.release.jobs import HERE

#: The other classes take internal objects, so that only pydsse can construct them.
CONSTRUCTIBLE = ("Case", "Method", "Observation", "SweepResult")


def command(*arguments, folder=None):
    line = [sys.executable, "-m", "pydsse", *map(str, arguments)]
    environment = os.environ | {"COLUMNS": "250", "PYTHONPATH": str(HERE.parent.parent)}
    return subprocess.check_output(line, cwd=folder, env=environment, text=True)


def write_stored_files(scratch):
    jobs.ou_record().to_csv(scratch / "record.csv", index=False)
    command("fit", scratch / "record.csv", "--out", HERE / "loads.toml", "--overwrite")
    lines = [(start, end, 0.01, 0.02) for start, end in ((1, 2), (2, 3), (3, 4), (2, 5))]
    savemat(HERE / "feeder.mat", mpc([0, 0.2 + 0.1j, 0.1 + 0.05j, 0.3 + 0.1j, 0.2 + 0.1j], lines))
    runner._SAVE_EVERY_S = 0
    for name in (*jobs.UNFINISHED_STUDIES, "sweep"):
        shutil.rmtree(HERE / name, ignore_errors=True)
    for name, settings in jobs.UNFINISHED_STUDIES.items():
        with chdir(HERE), suppress(jobs.StoppedError):
            pydsse.run_study(out=HERE / name, progress=jobs.stop_at(120), **settings)
        path = HERE / name / "unfinished/checkpoint.npz"
        with np.load(path) as stored:
            arrays = dict(stored)
        np.savez_compressed(path, **arrays)
    with suppress(jobs.StoppedError):
        pydsse.run_sweep(out=HERE / "sweep", progress=jobs.stop_at(2), **jobs.UNFINISHED_SWEEP)


def interface():
    public = {name: getattr(pydsse, name) for name in pydsse.__all__}
    classes = {name: own for name, own in public.items() if isinstance(own, type)}
    return {
        "names": list(public),
        "arguments": {
            name: jobs.arguments(own)
            for name, own in public.items()
            if callable(own) and (name not in classes or name in CONSTRUCTIBLE)
        },
        "flags": {name: jobs.flags(command(*name.split(), "--help")) for name in jobs.COMMANDS},
        "defaults": {name: run().run["settings"] for name, run in jobs.DEFAULTS.items()},
    }


def results(scratch):
    found = {name: job() for name, job in jobs.JOBS.items()}
    for name, line in jobs.COMMAND_LINES.items():
        (scratch / name / "out").mkdir(parents=True)
        command(*line, folder=scratch / name)
        found[f"pydsse {name}"] = jobs.folder_outcome(scratch / name / "out")
    pydsse.run_sweep(out=scratch / "sweep", **jobs.UNFINISHED_SWEEP)
    return found | {"sweep": jobs.folder_outcome(scratch / "sweep")}


def main():
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    with tempfile.TemporaryDirectory() as scratch:
        write_stored_files(Path(scratch))
        text = json.dumps(results(Path(scratch)))
    (HERE / "results.json.xz").write_bytes(lzma.compress(text.encode()))
    (HERE / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    main()
