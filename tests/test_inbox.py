"""How live readings are screened, gathered into instants, thinned and saved."""

import errno
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import pydsse
from pydsse.live import inbox, saver, store
from pydsse.live.engine import Loop
from pydsse.live.health import Health
from pydsse.live.ledger import Ledger
from pydsse.live.pace import Pace
from pydsse.live.pieces import SECOND, Piece, Screen
from pydsse.live.sources.messages import MessageError, readings_in
from tests.live import CASE, METERS, VALUES, until

THEN, STEP = 1_773_828_000 * SECOND, 20_000


@pytest.fixture
def live(monkeypatch):
    """An inbox with two PMUs, on a clock that the test moves."""
    own = SimpleNamespace(now=100.0, inbox=inbox.Inbox(0.1, True), pmus=[Health("a"), Health("b")])
    monkeypatch.setattr(inbox, "time", SimpleNamespace(monotonic=lambda: own.now))

    def frame(number, step, pmus=(0, 1)):
        for at in pmus:
            own.pmus[at].is_connected, time = True, THEN + number * step
            piece = Piece(own.pmus[at], np.array([time]), np.array([at]), np.ones(1), own.now)
            own.inbox.put_frame(piece, time, 0.02)

    def taken():
        found = own.inbox.take(99, 0)
        return found and sorted(
            zip((found.received - THEN) // STEP, (found.time - THEN) // STEP, strict=True)
        )

    own.frame, own.taken = lambda number, *pmus: frame(number, STEP, pmus or (0, 1)), taken
    own.frame(0)
    own.now += 0.11
    assert taken() == [(0, 0), (0, 0)]
    return own


def test_an_instant_waits_for_its_frames_but_not_for_long(live):
    live.frame(1, 0)
    assert not live.taken()
    live.frame(1, 1)
    assert live.taken() == [(1, 1), (1, 1)]
    live.frame(3)
    assert not live.taken()  # the frames before it may be under way
    live.frame(2, 0)
    live.now += 0.11
    assert live.taken() == [(2, 2), (3, 3), (3, 3)]
    live.frame(2, 1)
    live.frame(4)
    assert live.taken() == [(4, 2), (4, 4), (4, 4)]


def test_a_time_far_ahead_costs_only_its_own_reading(live):
    for number in range(1, 100):
        live.frame(number, 0)
        live.frame(number + 50 * 3_600, 1)
        live.now += 0.02
    live.now += 2
    assert live.taken() == [(n, n) for n in range(1, 100)]
    live.inbox.close()
    assert live.pmus[1].as_dict()["readings"]["future"] == 99


@pytest.mark.parametrize(("count", "step", "wait_s"), [(40, 1, 0.6), (5, 45_000, 0.6), (1, 1, 2.1)])
def test_a_leap_that_all_sources_make_is_followed_without_loss(live, count, step, wait_s):
    for number in range(count):
        live.frame(10_000 + step * number)
    assert not live.taken()
    live.now += wait_s
    assert len(live.taken()) == 2 * count


def test_a_stop_counts_the_messages_that_the_frames_have_not_reached(live):
    broker, times = Health("c"), THEN + np.array([0, 30 * SECOND])
    live.frame(1)
    live.inbox.put_message(Piece(broker, times, np.array([2, 2]), np.ones(2), live.now))
    live.inbox.close()
    assert live.taken() == [(1, 0), (1, 1), (1, 1)] and live.inbox.is_done
    assert broker.as_dict()["readings"]["future"] == 1


@pytest.mark.parametrize("is_behind", [False, True])
def test_a_message_is_not_ahead_of_frames_that_wait_to_be_read(live, is_behind):
    broker, live.pmus[0].is_behind = Health("c"), is_behind
    later = np.array([THEN + 500 * SECOND])
    live.inbox.put_message(Piece(broker, later, np.array([2]), np.ones(1), live.now))
    assert broker.as_dict()["readings"]["future"] == (not is_behind)


def test_the_queue_is_bounded_and_counts_what_it_drops(live, monkeypatch):
    monkeypatch.setattr(inbox, "MOST_READINGS", 300)
    for number in range(1, 21):
        live.frame(number, 0)
    live.inbox.close()
    assert len(live.taken()) == 10 == live.pmus[0].as_dict()["readings"]["overflow"]


def test_it_thins_only_when_it_keeps_losing_ground(live):
    pace = Pace()
    for lag_s in (60, 50, 40, 30, 20):
        pace.record(10, 0.1, lag_s, 0)
    assert pace.stride == 1
    for lag_s in (21, 22, 23):
        pace.record(10, 0.1, lag_s, 0)
    for number in range(1, 5):
        live.frame(number)
    thin = pace.thinned(live.inbox.take(99, 0), np.array([True, False]))
    assert ((thin.time - THEN) // STEP)[thin.meter == 0].tolist() == [2, 4]
    assert ((thin.received - THEN) // STEP)[thin.meter == 1].tolist() == [2, 2, 4, 4]
    assert live.pmus[0].as_dict()["readings"]["thinned"] == 2
    pace.record(10, 0.1, 0.1, 11)
    assert pace.stride == 1


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ('{"time": "2026-03-18T11:00:00+01:00", "meter": "A", "value": 2}', ("A", THEN, 2, False)),
        ('{"Timestamp": 1773828000000, "value": "2.5", "quality": "Bad"}', (None, THEN, 2.5, True)),
        ('[{"time": "2026-03-18 11:00", "meter": 7, "value": true}]', ("7", THEN, 1, False)),
        ('{"time": "2026-10-25 02:30", "value": 1, "quality": 0}', (None, 0, 1, True)),
        ('{"time": null, "value": 1}', (None, 0, 1, False)),
        (" -1.5\n", (None, None, -1.5, False)),
        ("OPEN", (None, None, 0, False)),
    ],
)
def test_the_forms_of_a_message(payload, expected):
    assert readings_in(payload.encode(), ZoneInfo("Europe/Paris"))[0][:4] == expected


@pytest.mark.parametrize("payload", [b"{", b"[" * 100_000, b"[1, 2]", b" " * 1_000_001], ids=len)
def test_a_message_that_cannot_be_read(payload):
    with pytest.raises(MessageError):
        readings_in(payload, None)


def test_a_full_disk_holds_the_results_back_and_a_crash_leaves_whole_saves(tmp_path, monkeypatch):
    estimator, folder = pydsse.Estimator(CASE, METERS, "aged"), store.Store(tmp_path)
    screen, health, saving = Screen(estimator._listed), Health("a"), saver.Saver(folder)
    meter, values = screen.meters(METERS["meter"][:3]), np.delete(VALUES, 1)
    monkeypatch.setattr(store, "_MERGED_FROM", 2)

    def run(*seconds):
        own = inbox.Inbox(0, False, folder.progress.get("released"))
        for second in seconds:
            own.put_files(
                [screen.piece(health, np.full(3, THEN + second * SECOND), meter, values, meter < 0)]
            )
        own.close()
        monkeypatch.setattr(saving, "finish", lambda: None)
        Loop(estimator, screen, own, saving, 1, {}, Ledger(folder)).run()
        until(lambda: not saving.is_busy)
        return sorted(pd.read_parquet(tmp_path / "checks")["time"].dt.second)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert run(0, 1) == [0, 1]
    with monkeypatch.context() as patch:
        patch.setattr(store, "write_text", full)
        assert run(2) == [0, 1] and "No space left" in saving.trouble
    assert run(3) == [0, 1, 2, 3] and not saving.trouble
    (day,) = (tmp_path / "checks").iterdir()
    (whole,) = day.iterdir()
    for name in (".part-000000003.parquet", "part-000000001.parquet"):  # of a save, and of a merge
        (day / name).write_bytes(whole.read_bytes())
    folder.unlock()
    assert store.Store(tmp_path).saved_estimator().counts["reports"] == 12
    assert list(day.iterdir()) == [whole]
