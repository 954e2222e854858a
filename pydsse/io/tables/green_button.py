"""Green Button XML, which is NAESB's ESPI in an Atom feed, as rows of a long table."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from pydsse.errors import InputError

_MOST_BYTES, _MOST_DEPTH = 500_000_000, 30
_HEADER = ["meter", "interval start", "interval end", "value", "unit", "quality"]
_UNITS = {"72": "Wh", "73": "varh", "38": "W", "63": "var", "29": "V", "5": "A", "71": "VAh"}
_DIRECTIONS = {"1": "import", "19": "export", "4": "net", "20": "total"}
_OF_A_CHANNEL = ("accumulationBehaviour", "dataQualifier", "flowDirection", "phase")
#: The codes for valid, raw, validated, verified and of revenue quality.
_MEASURED = {"0", "14", "17", "18", "19"}
_NOT_MEASURED = {"8": "estimated", "9": "estimated", "10": "questionable"}


class _Resource(NamedTuple):
    """An entry of the feed that describes readings."""

    own: str  # its address
    related: set[str]
    fields: dict[str, str]


class _Channel(NamedTuple):
    tag: str
    unit: str
    fields: dict[str, str]  # of its ReadingType


def _entries(path: Path, name: str) -> Iterator[Element]:
    """Without the namespaces. A document type, and so any entity, is refused."""
    from defusedxml import DefusedXmlException, ElementTree

    depth = 0
    try:
        for event, element in ElementTree.iterparse(path, ("start", "end"), forbid_dtd=True):
            if (depth := depth + (1 if event == "start" else -1)) > _MOST_DEPTH:
                raise InputError(f"{name} nests more than {_MOST_DEPTH} deep. Download it again.")
            if event == "end":
                element.tag = element.tag.rpartition("}")[2]
                if element.tag == "entry":
                    yield element
                    element.clear()
    except DefusedXmlException:
        raise InputError(
            f"{name} has a DOCTYPE, which Green Button files do not. Download it again."
        ) from None
    except (ParseError, LookupError) as error:
        raise InputError(f"Cannot read {name} as XML ({error}). Download it again.") from None


def _links(entry: Element, *relations: str) -> set[str]:
    own = (link for link in entry.findall("link") if link.get("rel") in relations)
    return {link.get("href", "").rstrip("/") for link in own}


def _resources(path: Path, name: str) -> dict[str, list[_Resource]]:
    found: dict[str, list[_Resource]] = {"UsagePoint": [], "MeterReading": [], "ReadingType": []}
    for entry in _entries(path, name):
        for content in (each for each in entry.findall("content/*") if each.tag in found):
            fields = {field.tag: (field.text or "").strip() for field in content}
            own = min(_links(entry, "self"), default="")
            found[content.tag].append(_Resource(own, _links(entry, "related", "up"), fields))
    return found


def _linked(candidates: list[_Resource], links: set[str]) -> _Resource | None:
    """The one that these links lead to or lie under, or else the only one."""
    fitting = [
        each
        for each in candidates
        if any(f"{link}/".startswith(f"{each.own}/") for link in links)
        or (each.related & links and not each.fields.get("uom"))
    ]
    direct = [each for each in fitting if any(f"{k}/".startswith(f"{each.own}/") for k in links)]
    return next((own[0] for own in (direct, fitting, candidates) if len(own) == 1), None)


def _channel(resources: dict[str, list[_Resource]], links: set[str]) -> _Channel:
    """That of the block that has these links."""
    if reading := _linked(resources["MeterReading"], links):
        links = reading.related | {reading.own}
    if not (kind := _linked(resources["ReadingType"], links)):
        raise ValueError("a block of readings leads to no ReadingType, so its unit is unknown")
    if not (point := _linked(resources["UsagePoint"], links)) and resources["UsagePoint"]:
        raise ValueError("a block of readings leads to no UsagePoint, so its meter is unknown")
    unit = _UNITS.get(code := kind.fields.get("uom", ""), f"uom {code}")
    alike = [each.fields for each in resources["ReadingType"] if each.fields.get("uom") == code]
    has_several = len({each.get("intervalLength") for each in alike}) > 1
    direction = _DIRECTIONS.get(kind.fields.get("flowDirection", ""), "")
    rivals = [
        own for own in alike if _DIRECTIONS.get(own.get("flowDirection", ""), "") == direction
    ]
    telling = [key for key in _OF_A_CHANNEL if len({own.get(key) for own in rivals}) > 1]
    parts = (
        point.own.rpartition("/")[2] if point and point.own else "usage",
        unit * (unit != "Wh"),
        f"{kind.fields.get('intervalLength')}s" * has_several,
        *(f"{key}{kind.fields[key]}" for key in telling if key in kind.fields),
        direction,
    )
    return _Channel(".".join(filter(None, parts)), unit, kind.fields)


def _period(block: Element, number: int, reading: Element, channel: _Channel) -> tuple[int, int]:
    """Its start and its length. Readings without their own follow each other through the block."""
    start, length = (reading.findtext(f"timePeriod/{name}") for name in ("start", "duration"))
    length, first = length or channel.fields.get("intervalLength"), block.findtext("interval/start")
    if not length or not (start or first):
        raise ValueError("a reading has no timePeriod, so its time is unknown")
    return int(start or int(first or 0) + number * int(length)), int(length)


def _row(block: Element, number: int, reading: Element, channel: _Channel) -> list[str]:
    start, duration = _period(block, number, reading, channel)
    times = [datetime.fromtimestamp(time, UTC).isoformat() for time in (start, start + duration)]
    codes = {(each.text or "").strip() for each in reading.findall("ReadingQuality/quality")}
    codes = codes or set(filter(None, [channel.fields.get("defaultQuality")]))
    quality = min((_NOT_MEASURED.get(c, "uncertain") for c in codes - _MEASURED), default="valid")
    value = reading.findtext("value", "").strip()
    power = int(channel.fields.get("powerOfTenMultiplier") or 0)
    return [channel.tag, *times, value and f"{value}e{power}", channel.unit, quality]


def green_button_rows(path: Path, name: str) -> Iterator[tuple[int, list[str]]]:
    """A header, and then a row for each reading. They are numbered from 1."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(
            f"{name} has over {_MOST_BYTES / 1e6:.0f} MB, the limit for XML. Split it."
        )
    resources, count = _resources(path, name), 0
    yield 0, _HEADER
    for entry in _entries(path, name):
        try:
            for block in entry.findall(".//IntervalReading/.."):
                channel = _channel(resources, _links(entry, "self", "up"))
                for number, reading in enumerate(block.findall("IntervalReading")):
                    yield count + 1, _row(block, number, reading, channel)
                    count += 1
        except (ValueError, OverflowError, OSError) as error:
            raise InputError(
                f"Cannot read {name} after its reading {count:,}: {error}. Download it again."
            ) from None
