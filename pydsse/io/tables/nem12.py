"""The Australian market's NEM12 files of interval data, as rows of a long table."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pydsse.io.tables.parse_errors import ParseErrors
from pydsse.io.tables.workbooks import with_plain_point
from pydsse.text_files import detect_encoding

#: The market's time has no summer time.
MARKET_ZONE = "UTC+10:00"

_HEADER = ["meter", "interval start", "interval end", "value", "unit", "quality"]
_QUALITIES = {
    "A": "actual",
    "E": "estimated",
    "F": "substituted",
    "S": "substituted",
    "N": "missing",
}
_FILE, _CHANNEL, _DAY, _EVENT, _TRANSACTION, _END = "100", "200", "300", "400", "500", "900"


def _days(
    records: Iterable[list[str]], errors: ParseErrors
) -> Iterator[tuple[int, list[list[str]]]]:
    """Each day's row number, and its record after that of its channel and before its events."""
    channel, day, start, last = list[str](), list[list[str]](), 0, ""
    for number, cells in enumerate(records, 1):
        record = [cell.strip() for cell in cells]
        if not any(record) or (not last and record[0] not in (_FILE, _CHANNEL)):  # a title
            continue
        if (last := record[0]) == _EVENT and day:
            day.append(record)
            continue
        if day:
            yield start, day
        day, start = [channel, record] if last == _DAY else [], number
        channel = record if last == _CHANNEL else channel
        if last not in (_FILE, _CHANNEL, _DAY, _TRANSACTION, _END):
            errors.add(np.array([number]), f"a record '{last[:20]}' has no place here in NEM12")
    if day:
        yield start, day
    if last != _END:
        errors.add(
            np.array([start]), "the file ends without its record 900, so it may be cut short"
        )


def _readings(records: list[list[str]]) -> list[Any]:
    """nemreader passes over a day with too few values, and cuts one with too many short."""
    from nemreader.nem_reader import parse_nem12_rows

    channel, day = records[:2]
    count = 1440 // int(channel[8])
    if len(day) < count + 3 or not day[count + 2][:1].isalpha() or day[count + 1][:1].isalpha():
        raise ValueError
    whole = day + [""] * (count + 7 - len(day))  # spreadsheets drop the empty cells at the end
    (of_meter,) = parse_nem12_rows([channel, whole, *records[2:], [_END]]).readings.values()
    (readings,) = of_meter.values()
    return list(readings)


def nem12_rows(path: Path, errors: ParseErrors) -> Iterator[tuple[int, list[str]]]:
    """A header, and then a row for each interval, with the number of its day's row."""
    yield 0, _HEADER
    with path.open(encoding=detect_encoding(path)[0], newline="") as file:
        separator = max(",;\t", key=file.read(2_000).count)
        file.seek(0)
        for number, records in _days(csv.reader(file, delimiter=separator), errors):
            try:
                readings = _readings(records)
            except ValueError, LookupError, ZeroDivisionError:
                cause = (
                    "this day does not fit the record 200 above it; check its date and its values"
                )
                errors.add(np.array([number]), cause)
                continue
            meter = f"{records[0][1]}.{records[0][4]}"
            for own, value in zip(readings, records[1][2:], strict=False):
                quality = _QUALITIES.get(own.quality_method[:1].upper(), "uncertain")
                times = str(own.t_start), str(own.t_end)
                yield number, [meter, *times, with_plain_point(value), own.uom, quality]
