"""Writes the fixtures of this folder. It is meant for the code of commit 5eeecd9 only."""

import json
import lzma
import shutil
import warnings
from contextlib import chdir, suppress
from dataclasses import fields, is_dataclass
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy.io import savemat

import pydsse
from pydsse.study import runner
from tests.helpers import changed, looped_feeder, recording
from tests.release.jobs import StoppedError, arguments, flags, stop_at
from tests.release.v0_2 import jobs
from tests.release.v0_2.jobs import HERE
from tests.release.write import command


def write_inputs():
    case, meters = looped_feeder()
    savemat(jobs.FEEDER, case)
    tapped = changed(case, "branch", 4, 8, 1.0125)
    table, _ = recording(case, meters, [(3, tapped), (5, changed(tapped, "branch", 7, 10, 1))], 18)
    stated = {"time": [6.0], "kind": "tap", "bus": 2, "to_bus": 6, "value": 1.0125}
    table = pd.concat([table, pd.DataFrame(stated)], ignore_index=True).drop(columns="branch")
    table["meter"] = jobs.names_of(table[["kind", "bus", "to_bus"]])
    table.loc[(table["meter"] == "p_flow 2 3") & (table["time"] >= 16), "value"] *= 1.1
    table.to_csv(jobs.READINGS, index=False, float_format="%.6g")


def recompress(path):
    """With the same arrays, but that an OpenDSS script loses its folder."""
    with np.load(path) as stored:
        arrays = dict(stored)
    if "case/circuit/script" in arrays:
        arrays["case/circuit/script"] = np.array(jobs.VILLAGE.name)
    np.savez_compressed(path, **arrays)


def write_stored_files():
    for name in ("estimators", "study", "sweep"):
        shutil.rmtree(HERE / name, ignore_errors=True)
    (HERE / "estimators").mkdir()
    for name, (inputs, own) in jobs.ESTIMATORS.items():
        case, listed, early, _ = inputs()
        live = pydsse.Estimator(case, listed, **own)
        live.update(early)
        live.save(HERE / f"estimators/{name}.npz")
        recompress(HERE / f"estimators/{name}.npz")
    runner._SAVE_EVERY_S = 0
    with chdir(HERE), suppress(StoppedError):
        stop = stop_at(jobs.STOPPED_AT_TICK)
        pydsse.run_study(out=HERE / "study", progress=stop, **jobs.UNFINISHED_STUDY)
    recompress(HERE / "study/unfinished/checkpoint.npz")
    with suppress(StoppedError):
        pydsse.run_sweep(out=HERE / "sweep", progress=stop_at(2), **jobs.UNFINISHED_SWEEP)


def attributes(kind):
    names = {*vars(kind), *(each.name for each in (fields(kind) if is_dataclass(kind) else ()))}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    public = {name: getattr(pydsse, name) for name in pydsse.__all__}
    classes = {name: own for name, own in public.items() if isinstance(own, type)}
    called = [name for name, own in public.items() if callable(own) and name not in classes]
    return {
        "names": list(public),
        "attributes": {name: attributes(own) for name, own in classes.items() if attributes(own)},
        "arguments": {name: arguments(attrgetter(name)(pydsse)) for name in called + jobs.CALLED},
        "flags": {name: flags(command(*name.split(), "--help")) for name in jobs.COMMANDS},
        "defaults": {name: run().run["settings"] for name, run in jobs.DEFAULTS.items()},
    }


def main():
    warnings.simplefilter("ignore", pydsse.PydsseWarning)
    write_inputs()
    write_stored_files()
    found = {name: job() for name, job in (jobs.JOBS | jobs.IMPROVING_JOBS).items()}
    found |= {f"saved {name}": jobs.continued(name) for name in jobs.ESTIMATORS}
    (HERE / "results.json.xz").write_bytes(lzma.compress(json.dumps(found).encode()))
    (HERE / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    main()
