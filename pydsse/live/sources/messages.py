"""Reads an MQTT message: JSON with `time`, `meter` and `value`, or a value on a tag's topic."""

import json
import math
from datetime import datetime, tzinfo
from typing import Any, NamedTuple

from pydsse.io.layouts.flags import verdict
from pydsse.io.tables.time_forms import UNITS_S, epoch_unit
from pydsse.io.tables.values import STATES
from pydsse.live.pieces import SECOND

MOST_BYTES, _MOST_READINGS = 1_000_000, 20_000
#: As a reading's time. No stamp is this early, so it counts as faulty.
UNREADABLE = 0
_OPC_GOOD = range(192, 220)
_KEYS = {"timestamp": "time", "ts": "time", "tag": "meter"}


class MessageError(ValueError):
    """Nothing in the message can be read."""


class Told(NamedTuple):
    """One reading of a message."""

    tag: str | None  # None if its topic names it
    time_us: int | None
    value: float
    is_flagged: bool = False
    unit: str = ""


def _number(given: Any) -> float:
    """NaN for what is none."""
    if isinstance(given, str) and given.strip().lower() in STATES:
        return STATES[given.strip().lower()]
    try:
        return float(given)
    except TypeError, ValueError, OverflowError:
        return math.nan


def _time_us(given: Any, zone: tzinfo | None) -> int:
    """A local time needs the site's zone, and must not be one that comes twice in autumn."""
    if unit := epoch_unit(number := _number(given)):
        return round(number * UNITS_S[unit] * SECOND)
    if math.isfinite(number):
        return round(min(max(number, 0), 1e11) * SECOND)
    try:
        moment = datetime.fromisoformat(str(given).strip())
        if not moment.tzinfo:
            moment = moment.replace(tzinfo=zone)
        is_clear = moment.tzinfo and moment.utcoffset() == moment.replace(fold=1).utcoffset()
        return round(moment.timestamp() * SECOND) if is_clear else UNREADABLE
    except ValueError, OverflowError:
        return UNREADABLE


def _is_good(quality: Any) -> bool:
    """0 and 1 are not, as systems disagree on them."""
    if quality is None or isinstance(quality, bool):
        return quality is not False
    return quality in _OPC_GOOD if isinstance(quality, int) else bool(verdict(str(quality)[:80]))


def _told(content: Any, zone: tzinfo | None) -> Told:
    if not isinstance(content, dict):
        return Told(None, None, _number(content))
    own = {_KEYS.get(key.lower(), key.lower()): value for key, value in content.items()}
    tag = None if own.get("meter") is None else str(own["meter"])[:500]
    time_us = _time_us(own["time"], zone) if "time" in own else None
    is_flagged, unit = not _is_good(own.get("quality")), str(own.get("unit") or "")[:20]
    return Told(tag, time_us, _number(own.get("value")), is_flagged, unit)


def readings_in(payload: bytes, zone: tzinfo | None) -> list[Told]:
    """A list in JSON holds several."""
    if len(payload) > MOST_BYTES:
        raise MessageError(f"a message of over {MOST_BYTES:,} bytes")
    text = payload.decode("utf-8-sig", "replace").strip()
    try:
        content = json.loads(text) if text[:1] in ("{", "[", '"') else text
    except ValueError, RecursionError:
        raise MessageError(f"a message that is not valid JSON, {text[:40]!r}") from None
    items = content if isinstance(content, list) else [content]
    if len(items) > _MOST_READINGS:
        raise MessageError(f"a message with over {_MOST_READINGS:,} readings")
    if isinstance(content, list) and not all(isinstance(each, dict) for each in items):
        raise MessageError("a list whose items are not objects with a meter and a value")
    return [_told(each, zone) for each in items]
