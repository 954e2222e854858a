"""`serve` and `replay` as processes, against a PMU of the tests' own and mosquitto."""

import json
import re
import signal
import socket
import subprocess
import threading
import time
from contextlib import closing

import pandas as pd
import pytest
from paho.mqtt import publish, subscribe

import pydsse
from tests.helpers import EXAMPLES
from tests.live import (
    VALUES,
    FakePmu,
    data_frame,
    free_port,
    mosquitto,
    program,
    served,
    until,
    write_site,
)

pytestmark = pytest.mark.filterwarnings("ignore::pydsse.PydsseWarning")


def assert_same_as_an_estimator(site, out):
    again = pydsse.Estimator(site).update(pd.read_parquet(out / "readings")).states
    saved = pd.read_parquet(out / "states").sort_values(["time", "bus"], ignore_index=True)
    pd.testing.assert_frame_equal(saved, again, rtol=0, atol=1e-8)
    return saved


def test_it_outlasts_bad_frames_cut_links_and_a_kill(tmp_path, cli):
    port, start = free_port(), int(time.time()) - 1_000

    def send(*numbers):
        pmu.client.sendall(b"".join(data_frame(start + n / 50) for n in numbers))

    def post(payload, **options):
        publish.single("site/farm/<b>P", payload, 1, hostname="127.0.0.1", port=port, **options)

    with closing(FakePmu()) as pmu:
        sources = (
            f'url = "c37118://127.0.0.1:{pmu.port}"\nidcode = 7',
            f'url = "mqtt://127.0.0.1:{port}/site/#"',
        )
        site = write_site(
            tmp_path, "[serve]\nsave_s = 0.2", *(f"[[source]]\n{own}" for own in sources)
        )
        with served(site) as live:
            with mosquitto(tmp_path, port):
                until(lambda: live.source(1)["connected"] and pmu.client)
                send(0, 1, 3, 2, 4, 50 * 86_400 * 999, 5)
                pmu.client.sendall(
                    data_frame(start + 0.12)[:-3] + data_frame(start + 0.14, status=0x8000)
                )
                for payload in (
                    "{",
                    json.dumps({"time": start, "value": -0.4}),
                    '{"time": 5, "value": 1}',
                ):
                    post(payload)
                until(lambda: live.source(1)["readings"]["received"] == 2)
                pmu.client.shutdown(socket.SHUT_RDWR)
            until(lambda: not live.source(1)["connected"] and pmu.n_clients == 2)
            assert live.json("/healthz")["status"] == "degraded"
            with mosquitto(tmp_path, port):
                until(lambda: live.source(1)["connected"])
                send(*range(10, 20))
                counts = until(lambda: live.is_settled(0, 4 * 18))
                assert (counts["used"], counts["future"], counts["flagged"]) == (3 * 16, 3, 3)
                assert until(lambda: live.is_settled(1, 2))["faulty"] == 1
            assert [live.source(n)["messages"]["damaged"] for n in (0, 1)] == [1, 1]
            state = live.json("/api/state")
            assert state["flows"][0]["p_mw"] == pytest.approx(VALUES[2], abs=0.01)
            assert (
                state["flows"][0]["loading_pct"] is None
                and state["time"] == state["states"][0]["time"]
            )
            assert 'outcome="future",source="c37118' in live.get("/metrics")[1]
            assert (
                "Another `pydsse serve`"
                in cli("serve", site, "--out", tmp_path / "out", "--port", 0)[2]
            )
            until(
                lambda: str(start * 10**6 + 380_000) in (tmp_path / "out/progress.json").read_text()
            )
            live.process.kill()
        with served(site) as live:
            until(lambda: pmu.n_clients == 3)
            send(20, 21)
            until(lambda: live.is_settled(0, 8))
            assert live.json("/healthz")["lost_readings"] == 0
            live.process.send_signal(signal.SIGTERM)
            assert live.process.wait(60) == 0
    assert len(assert_same_as_an_estimator(site, tmp_path / "out")) == 2 * 18
    site.write_text("theta = 0.1\n" + site.read_text())
    assert (
        "--afresh" in cli("serve", site, "--out", tmp_path / "out", "--port", 0, "--duration", 0)[2]
    )


def test_the_readings_that_a_kill_takes_are_counted_once(tmp_path):
    start, noted = int(time.time()) - 1_000, tmp_path / "out/accepted.txt"
    with closing(FakePmu()) as pmu:
        source = f'[[source]]\nurl = "c37118://127.0.0.1:{pmu.port}"\nidcode = 7'
        site = write_site(tmp_path, 'method = "aged"', "[serve]\nsave_s = 600", source)
        with served(site) as live:
            until(lambda: pmu.client)
            pmu.client.sendall(b"".join(data_frame(start + n / 50) for n in range(5)))
            until(lambda: live.is_settled(0, 4 * 5) and noted.exists())
            until(lambda: noted.read_text().strip() == "15")
        with served(site) as live:
            assert "pydsse_lost_readings_total 15.0" in live.get("/metrics")[1]
            until(lambda: noted.read_text().strip() == "0")
    assert "before it had saved 15 readings" in (tmp_path / "log.txt").read_text()


def test_files_are_taken_up_once_and_a_bad_row_costs_only_itself(tmp_path):
    site = write_site(
        tmp_path, 'timezone = "UTC"', "[serve]\nscan_s = 0.05", '[[file]]\npath = "in/*.csv"'
    )
    (tmp_path / "in").mkdir()
    day, later = (pd.Timestamp.now().date() + pd.Timedelta(days=n) for n in (-2, 2))
    times = [f"{day} 10:00", "soon", f"{later} 10:00", "1970-01-01 00:00", f"{day} 10:01"]
    text = "time,SUB.V.mag,SUB.P,SUB.Q\n" + "".join(f"{own},5770,0.4,0.1\n" for own in times)
    with served(site) as live:
        (tmp_path / "in/a.csv").write_text(text)
        (tmp_path / "in/b.csv").write_text("Dear all\nno readings tonight\n")
        counts = until(lambda: live.is_settled(0, 15))
        assert (counts["used"], counts["faulty"], counts["future"]) == (6, 6, 3)
        until(lambda: "b.csv is not read" in live.source(0)["trouble"])
        (tmp_path / "in/a.csv").write_text(text + f"{day} 10:02,5770,0.4,0.1\n")
        until(lambda: live.is_settled(0, 18))
        live.process.terminate()
        assert live.process.wait(60) == 0
    assert len(assert_same_as_an_estimator(site, tmp_path / "out")) == 2 * 3
    assert "row 3: cannot read the time 'soon'" in (tmp_path / "log.txt").read_text()


def test_tls_passwords_publishing_and_the_token(tmp_path, monkeypatch):
    port, (key, cert, users) = free_port(), (tmp_path / n for n in ("key.pem", "cert.pem", "users"))
    subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
    making = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*making, "-keyout", key, "-out", cert], check=True, capture_output=True)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "ann", "s3#r@t"], check=True)
    url, token = f"mqtts://ann:s3#r@t@127.0.0.1:{port}", "a-token-of-the-tests"
    lines = f'[serve]\npublish = {{ url = "{url}/out", ca_file = "cert.pem" }}\npublish_s = 0'
    site = write_site(tmp_path, lines, f'[[source]]\nurl = "{url}/#"\nca_file = "cert.pem"')
    login = {"hostname": "127.0.0.1", "port": port, "tls": {"ca_certs": str(cert)}}
    login["auth"] = {"username": "ann", "password": "s3#r@t"}
    monkeypatch.setenv("PYDSSE_TOKEN", token)
    with mosquitto(tmp_path, port, f"certfile {cert}", f"keyfile {key}", f"password_file {users}"):
        publish.single("SUB.P", "9", 1, retain=True, **login)
        with served(site) as live:
            assert live.get("/api/state")[0] == live.get("/?token=wrong")[0] == 401
            assert live.get(f"/?token={token}", Host="elsewhere.example")[0] == 403
            assert live.get("/", "POST", Authorization=f"Bearer {token}")[0] == 405
            until(lambda: json.loads(live.get(f"/healthz?token={token}")[1])["status"] == "ok")
            rows = zip(("SUB.V.mag", "SUB.P", "SUB.Q"), (5_770, 0.4, 0.1), strict=True)
            payload = json.dumps([{"meter": meter, "value": value} for meter, value in rows])
            heard = []

            def on_message(client, _, message):
                if message.topic == "out/state":
                    heard.append(json.loads(message.payload))
                    client.disconnect()
                elif message.retain:
                    client.publish("readings", payload)

            subscribe.callback(on_message, ["out/#", "SUB.P"], **login)
            assert heard[0]["flows"][0]["p_mw"] == pytest.approx(0.4, abs=0.01)
            shown = live.get("/metrics", Authorization=f"Bearer {token}")[1]
            assert 'outcome="stale",source="mqtts://127.0.0.1:' + f'{port}/#"}} 1.0' in shown
            live.process.terminate()
            assert live.process.wait(60) == 0
    kept = b"".join(p.read_bytes() for p in [tmp_path / "log.txt", *tmp_path.glob("out/*.*")])
    assert b"s3#r" not in kept and token.encode() not in kept and "s3#r" not in shown


@pytest.mark.parametrize(
    ("lines", "flags", "words"),
    [
        ('url = "mqtt://127.0.0.1:1/a"', ["--host", "0.0.0.0"], "needs a token"),
        ('url = "http://ann:s3cret@127.0.0.1"', [], "number 1: its url is not like"),
        (
            'url = "mqtt://127.0.0.1:1/a"\npasword = "s3cret"',
            [],
            "pasword: .*Did you mean 'password'",
        ),
        ('url = "mqtt://127.0.0.1:1/a#"', [], "# alone and last"),
        ('url = "mqtt://ann@127.0.0.1:1/a"\npassword_env = "NO_SUCH"', [], "NO_SUCH .* is not set"),
    ],
)
def test_a_slip_in_a_source_is_named_without_its_secret(tmp_path, cli, lines, flags, words):
    code, _, errors = cli(
        "serve", write_site(tmp_path, "[[source]]", lines), "--duration", 0, *flags
    )
    assert code == 2 and re.search(words, errors) and "s3cret" not in errors


@pytest.mark.parametrize(
    "arguments",
    [
        [
            "case33bw",
            EXAMPLES / "live.toml",
            "--duration",
            2,
            "--concentrator",
            "--format",
            "integer-polar",
        ],
        [EXAMPLES / "exports/site.toml", "--speed", 2_000],
    ],
    ids=["simulation", "recording"],
)
def test_a_replay_with_its_receiver(octave, cli, tmp_path, arguments):
    code, _, errors = cli("replay", *arguments, "--serve", "--port", 0, "--out", "played")
    assert code == 0, errors
    states = assert_same_as_an_estimator(tmp_path / "played/site.toml", tmp_path / "played/results")
    last = states[states["time"] == states["time"].max()]["vm_pu"].to_numpy()
    assert last == pytest.approx(pydsse.power_flow(arguments[0])["vm_pu"].to_numpy(), abs=0.03)
    if "--concentrator" in arguments:
        # A message that comes after the last frame has no later one to join, and gets an instant.
        elapsed = (states["time"] - states["time"].min()).dt.total_seconds().unique()
        assert len(elapsed) in (120, 121)
        assert elapsed[:120] == pytest.approx([n / 60 for n in range(120)], abs=2e-6)


def test_the_meter_list_is_drafted_from_what_a_pmu_announces(tmp_path, cli):
    with closing(FakePmu()) as pmu:
        site = write_site(
            tmp_path, f'[[source]]\nurl = "c37118://127.0.0.1:{pmu.port}"\nidcode = 7'
        )
        assert "it sent nothing" in cli("meters", site, "--listen", 0.3)[2]
        sender = threading.Thread(
            target=lambda: until(lambda: pmu.n_clients == 2) and pmu.client.sendall(data_frame(2e9))
        )
        sender.start()
        assert cli("meters", site, "--out", "draft.csv")[0] == 0
    assert pd.read_csv("draft.csv").fillna("")[
        ["meter", "kind", "unit", "device"]
    ].to_numpy().tolist() == [
        ["SUB.V.mag", "vm", "V LN", "SUB"],
        ["SUB.V.ang", "va", "deg", "SUB"],
        ["SUB.P", "p_inj", "", "SUB"],
        ["SUB.Q", "q_inj", "", "SUB"],
    ]
