"""A small feeder with a PMU and a broker of the tests' own, all on the loopback address."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress

import pandas as pd
import pytest
from scipy.io import savemat

from pydsse.live.c37118.configuration import (
    AnalogChannel,
    Configuration,
    NumberFormat,
    PhasorChannel,
    Station,
)
from pydsse.live.c37118.data import DataFormat
from pydsse.live.c37118.frames import Frame, FrameType, Order, Splitter
from tests.helpers import mpc

CASE = mpc([0, 0.4 + 0.1j], [(1, 2, 0.01, 0.02)])
METERS = pd.DataFrame(
    [
        ("SUB.V.mag", "vm", 1, "V LN", 10),
        ("SUB.P", "p_inj", 1, "MW", 0.01),
        ("SUB.Q", "q_inj", 1, "MVAr", 0.01),
        ("farm/<b>P", "p_inj", 2, "MW", 0.01),
    ],
    columns=["meter", "kind", "bus", "unit", "sigma"],
)
VALUES = [5_773.5, 0.0, 0.402, 0.103]
STATION = Station(
    "SUB",
    7,
    NumberFormat(15),
    (PhasorChannel("V", False),),
    (AnalogChannel("P"), AnalogChannel("Q")),
)
CONFIGURATION = Configuration(1_000_000, (STATION,), 50)


def program(name):
    """In CI a missing one fails the test."""
    if found := shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin"):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as own:
        return own.getsockname()[1]


def until(condition, most_s=180):
    """A first run compiles, hence the patience."""
    end = time.monotonic() + most_s
    while not (found := condition()):
        assert time.monotonic() < end, "it never came to that"
        time.sleep(0.05)
    return found


def configuration_frame(configuration=CONFIGURATION):
    return Frame(FrameType.CONFIGURATION_2, 7, 0, 0, configuration.as_bytes()).as_bytes()


def data_frame(time_s, values=VALUES, status=0, configuration=CONFIGURATION, time_quality=0):
    body = DataFormat(configuration).encoded(values, status)
    stamp = divmod(round(time_s * 1e6), 1_000_000)
    return Frame(FrameType.DATA, 7, *stamp, body, time_quality).as_bytes()


class FakePmu:
    """It sends what the test gives it, to the last client that has asked for data."""

    def __init__(self):
        self._server, self.client, self.n_clients = socket.create_server(("127.0.0.1", 0)), None, 0
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._attend, daemon=True).start()

    def _attend(self):
        with suppress(OSError):
            while True:
                client, splitter = self._server.accept()[0], Splitter()
                with client, suppress(OSError):
                    while received := client.recv(99):
                        for frame in splitter.frames(received):
                            if int.from_bytes(frame.body) == Order.SEND_CONFIGURATION_2:
                                client.sendall(configuration_frame())
                            else:
                                self.client, self.n_clients = client, self.n_clients + 1

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


@contextmanager
def running(command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True


@contextmanager
def mosquitto(folder, port, *lines):
    head = [f"user {getpass.getuser()}", f"listener {port} 127.0.0.1"]
    (file := folder / "mosquitto.conf").write_text(
        "\n".join([*head, *(lines or ["allow_anonymous true"]), ""])
    )
    with running([program("mosquitto"), "-c", file], stderr=subprocess.DEVNULL):
        until(lambda: listens(port), 20)
        yield


def write_site(folder, *lines, meters=METERS):
    savemat(folder / "two.mat", {"mpc": CASE})
    meters.to_csv(folder / "meters.csv", index=False)
    (path := folder / "site.toml").write_text(
        "\n".join(['case = "two.mat"', 'meters = "meters.csv"', *lines])
    )
    return path


class Served:
    def __init__(self, process, port):
        self.process, self.port = process, port

    def get(self, path, method="GET", **headers):
        """The status and the text."""
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.port}{path}", None, headers, method=method
        )
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request
            ) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def json(self, path):
        return json.loads(self.get(path)[1])

    def source(self, number):
        return self.json("/healthz")["sources"][number]

    def is_settled(self, number, received):
        """Whether that source has sent so many readings, and each is accounted for."""
        own = self.source(number)["readings"]
        return own["received"] == received == sum(own.values()) - received and own


@contextmanager
def served(site, *flags):
    port = free_port()
    command = [sys.executable, "-m", "pydsse", "serve", site, "--out", site.with_name("out")]
    command += ["--port", port, "--duration", 600, *flags]
    with site.with_name("log.txt").open("a") as log, running(command, stderr=log) as process:
        until(lambda: process.poll() is not None or listens(port))
        assert process.poll() is None, site.with_name("log.txt").read_text()
        yield Served(process, port)
