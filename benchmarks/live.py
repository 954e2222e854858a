"""`serve` under the load of `replay`, over the loopback address. `PYDSSE_MINUTES` sets how long."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from prometheus_client.parser import text_string_to_metric_families

import pydsse
from tests.live import Served, free_port, listens, running, until

_PYDSSE = sys.executable, "-m", "pydsse"
_COMPARED_ROWS = 400_000


def _metrics(served):
    families = text_string_to_metric_families(served.get("/metrics")[1])
    rows = [
        (
            own.name.removeprefix("pydsse_"),
            own.labels.get("outcome") or own.labels.get("le", ""),
            own.value,
        )
        for family in families
        for own in family.samples
    ]
    return pd.DataFrame(rows).groupby([0, 1])[2].sum()


def _settled(served):
    """The metrics, once no reading has come or been used for two seconds."""
    before, found = None, _metrics(served)
    while before is None or not found["readings_total"].equals(before["readings_total"]):
        time.sleep(2)
        before, found = found, _metrics(served)
    return found


def _trial(folder, played_s, *flags):
    """The last metrics, and the receiver's memory in MB every few seconds."""
    port, memory = free_port(), []
    playing = [*_PYDSSE, "replay", "--wait", "--duration", played_s, "--out", folder, *flags]
    with running(playing, stderr=subprocess.PIPE, text=True) as player:
        until((folder / "site.toml").exists)
        serving = [*_PYDSSE, "serve", folder / "site.toml", "--port", port, "--out", folder / "out"]
        with running(
            [*serving, "--duration", played_s + 600], stderr=subprocess.PIPE, text=True
        ) as server:
            until(lambda: listens(port))
            process = psutil.Process(server.pid)
            while player.poll() is None:
                memory.append(process.memory_info().rss / 1e6)
                time.sleep(2)
            found = _settled(Served(server, port))
            server.terminate()
            said = [
                line
                for line in server.stderr
                if "connected" not in line and "Trying again" not in line
            ]
        print(*player.stderr.readlines()[-1:], *said[-6:], sep="", end="")
    return found, np.array(memory)


def _report(found):
    buckets = found["delay_seconds_bucket"].rename(float).sort_index()
    bounds = [
        1e3 * buckets.index[np.searchsorted(buckets, share * buckets.iloc[-1])]
        for share in (0.5, 0.99)
    ]
    outcomes = found["readings_total"]
    print(f"  frames and messages: {found['messages_total'].to_dict()}")
    received = found["readings_received_total"].item()
    print(f"  readings: {outcomes[outcomes > 0].to_dict()}, of {received:,.0f}")
    print("  delay: half within {:g} ms, and 99% within {:g} ms".format(*bounds))
    print(f"  within 50 ms: {100 * buckets[0.05] / buckets.iloc[-1]:.2f}%", flush=True)


def _largest_gap(folder):
    """Between the first saved states, and those of the logged readings through an `Estimator`."""
    readings, states = (
        pd.read_parquet(min((folder / "out" / name).glob("*/*"))) for name in ("readings", "states")
    )
    last = readings["received"].iloc[:_COMPARED_ROWS].iloc[-1]
    again = (
        pydsse.Estimator(folder / "site.toml").update(readings[readings["received"] <= last]).states
    )
    return len(again), (again["vm_pu"] - states["vm_pu"][: len(again)]).abs().max()


def live():
    """case33bw with 11 PMUs at 60 Hz and SCADA by MQTT: losses, delay and memory."""
    with tempfile.TemporaryDirectory() as name:
        found, memory = _trial(Path(name), 60 * float(os.environ.get("PYDSSE_MINUTES", 30)))
        _report(found)
        print("  memory by sixths, MB:", [round(own.max()) for own in np.array_split(memory, 6)])
        print("  {:,} states again, within {:.1e} pu".format(*_largest_gap(Path(name))))


def live_rate():
    """The same played faster for 20 s, to find the highest rate that loses nothing."""
    for speed in (2, 4, 8, 16):
        print(f"{speed} times as fast:")
        with tempfile.TemporaryDirectory() as name:
            began = time.monotonic()
            _report(_trial(Path(name), 20 * speed, "--speed", speed, "--truth", "python")[0])
            print(f"  in {time.monotonic() - began:.0f} s with the start")
