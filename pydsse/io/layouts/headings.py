"""What the words of a heading say of its column, in the languages that exports come in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pydsse.io.meters.meter_list import DETAIL_ALIASES, DETAILS
from pydsse.io.tables.chunks import UNNAMED, TableForm, heading_of, tidy
from pydsse.io.tables.numbers import is_number
from pydsse.io.tables.time_texts import is_date, taken_apart
from pydsse.io.tables.units import split_unit

_TIME = re.compile(
    r"((local|utc|gmt|unix|epoch|sample|reading|read|interval|start|end|elapsed)_?)*"
    r"(t(ime)?_?stamp|time|date_?time|ts|t|epoch|unix|utc|seconds?|secs?|soc|interval_(start|end)|zeit"
    r"|zeitstempel|zeitpunkt|uhrzeit|horodatage|horodate|tijd|tijdstip|tiempo)"
    r"(_(in|utc|gmt|z|local|start|end|epoch|unix|iso|ces?t|[ecmp][sd]t|s|sec|seconds|ms|us|μs|ns"
    r"|min|h|\d+))*"
)
_QUALITY = (
    r"(data_?|value_?)?(qual|quality|validity|qualität|güte|qualité|calidad|kwaliteit"
    r"|kvalitet|laatu|integrity)"
    r"(_?(flags?|code|status))?"
)
_FLAG = rf"(?:{_QUALITY}|(validatie)?status(_?code)?|flags?|statut|estado)"
_FLAG_OF = re.compile(rf"(?:(?P<owner>.*?)_)??{_FLAG}(?:_\d+)?|{_FLAG}_(?P<following>.+)")
_QUALITY_WORD = re.compile(rf"(.*_)?{_QUALITY}(_\d+)?")


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE = _set("date day datum fecha dato data dag jour día dia")
HOUR, MINUTE, SECOND = (
    _set("hour hr he hb stunde heure hora ora uur"),
    _set("minute"),
    _set("second"),
)
YEAR, MONTH = _set("year jahr année año anno"), _set("month monat mois mes mese")
PERIOD = _set("period interval slot sp hh halfhour quarter periodo periode période")
CALENDAR = (
    YEAR | MONTH | HOUR | MINUTE | _set("day weekday week dow doy season holiday dst daytype")
)
_STARTS = _set(
    "start starting begin beginning from von beginn début debut inicio desde inizio van "
    "ab fra från od anfang alku hb"
)
_ENDS = _set("end ending until till to bis ende fin hasta fine tot til stop slut slutt loppu")
#: As in "Startzeit" and "INTERVALENDTIME".
_JOINED = re.compile(
    rf"(?:interval+|period|reading|read)?({'|'.join(_STARTS | _ENDS)})s?"
    r"(?:date|time|stamp|datum|zeit|punkt|tijd|tid|dato|aika|utc|local)*"
)
FRACTIONS = {"ms": "ms", "msec": "ms", "millis": "ms", "milliseconds": "ms", "millisecond": "ms"}
FRACTIONS["millitm"] = "ms"
FRACTIONS |= dict.fromkeys(("us", "μs", "usec", "micros", "microseconds", "microsecond"), "us")
FRACTIONS |= dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds", "nanosecond"), "ns")
FRACTIONS |= dict.fromkeys(("frac", "fraction", "fracsec", "fos", "subsecond", "subseconds"), "")
#: A column so headed names the meter by itself. The first is the best.
METER: tuple[str, ...] = ("meter", "meter_id", "tag", "tagname", "tag_name", "point", "point_id")
METER += ("point_name", "signal", "channel", "name", "id")
IDENTIFIERS = _set("id no nr number name serial nmi mpan mprn prm pdl cups pod ean lclid zählpunkt")
NAME_PARTS = IDENTIFIERS | _set(
    "meter tag point signal channel household home customer site station substation feeder device "
    "register direction phase quantity variable measurement parameter obis suffix sensor location "
    "asset account bay zähler messstelle kunde kanal compteur contador contatore"
)
#: These end a tag, wherever their columns stand.
LAST_PARTS = _set("register direction quantity variable measurement parameter obis suffix unit")
VALUE = ("value", "val", "reading", "wert", "messwert", "valeur", "valor", "valore", "waarde")
UNIT: tuple[str, ...] = (
    "unit",
    "units",
    "uom",
    "eng_units",
    "einheit",
    "unité",
    "unidad",
    "eenheid",
)
UNIT += ("unite", "enhet", "måleenhed", "unitsabbreviation")
SIGMA = ("sigma", "std_dev", "σ")
REMARKS = _set(
    "comment comments note notes remark remarks description annotated annotation bemerkung "
    "omschrijving cost price"
)
_GOOD_IF_TRUE = _set("valid good ok gültig valide válido")
_BAD_IF_TRUE = _set(
    "questionable invalid error bad suspect estimated substituted missing uncertain ungültig"
)
#: Whole numbers under such a word could be flags, or could be measured.
CODES = _set("qc stat status code issues")
SWITCHES = _set("breaker cb switch sw recloser status state open closed position tap capacitor")
IMPORTS = _set("import imports imported consumption delivered bezug soutirage afname")
EXPORTS = _set("export exports exported received lieferung einspeisung injection teruglevering")
EXPORTS |= {"injectie"}
_TARIFF = re.compile(
    r"(^|_)(day|night|(off_?|on_?|mid_?)?peak|shoulder|high|low|ht|nt|hp|hc|tag|dag|nacht|dal|normaal"
    r"|(t|rate_?|tariff?_?)\d)(?=_|$)"
)
SUMMARY = re.compile(
    r"(grand_|sub_?)?(totals?|sum|summe|gesamt|average|avg|mean|min|minimum|max|maximum|count)(_\D*)?"
    r"|end_of_.*"
)
#: The columns of a table whose rows say what they measure.
DESCRIBED = TableForm(
    what="readings",
    required=("kind", "bus", "value"),
    optional=("time", *DETAILS, "meter", "received", "date", "quality"),
    aliases=DETAIL_ALIASES,
    remedy="If its rows or columns are tags, pass --meters; `pydsse meters FILE` drafts that list.",
)


@lru_cache(2**14)
def bare(name: str) -> str:
    """As `tidy`, without a remark in brackets such as a zone or a unit."""
    return tidy(re.sub(r"[(\[].*", "", heading_of(name)))


@lru_cache(2**14)
def words(name: str) -> frozenset[str]:
    """ "ReadingDay" has reading and day."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", heading_of(name))
    return frozenset(tidy(spaced).split("_")) | {bare(name)}


@lru_cache(2**14)
def names_a_time(name: str) -> bool:
    return any(_TIME.fullmatch(each) for each in (tidy(name), bare(name)))


def side(*names: str) -> str | None:
    """The end of an interval that the last of these headings to name one names."""
    own = (
        {found[1] for word in words(name) if (found := _JOINED.fullmatch(word))}
        for name in reversed(names)
    )
    sides = ((bool(each & _STARTS), bool(each & _ENDS)) for each in own)
    return next(("start" if start else "end" for start, end in sides if start != end), None)


@lru_cache(2**14)
def flag_owner(name: str) -> str | None:
    """It is "l2" for "L2 Quality" and "Quality L2", empty for "Quality", and None for no flag."""
    if found := _FLAG_OF.fullmatch(tidy(split_unit(name)[0])):
        return found["owner"] or found["following"] or ""
    if polarity(name):
        rest = (word for word in tidy(name).split("_") if not polarity(word) and word != "is")
        return "_".join(rest)
    return None


def polarity(name: str) -> int:
    """1 if true means good in this column, −1 if it means bad, and 0 if that is not said."""
    own = words(name)
    sign = bool(own & _GOOD_IF_TRUE) - bool(own & _BAD_IF_TRUE)
    return -sign if own & {"not", "no", "non"} else sign


def names_a_quality(name: str) -> bool:
    """As "Data quality" does, but not "Flag" or "Status"."""
    return bool(_QUALITY_WORD.fullmatch(bare(name)))


def without_tariff(name: str) -> str | None:
    """What the heading of a tariff's column shares with those of the meter's other tariffs."""
    rest, count = _TARIFF.subn("", tidy(heading_of(name)))
    return rest.strip("_") if count else None


def _has_a_readings_date(cells: list[str]) -> bool:
    """A header has dates only if each of its last columns is for one."""
    written = (any(map(str.isdigit, cell)) and taken_apart(cell) for cell in cells[:8] + cells[-1:])
    is_dated = [bool(own and is_date(own.day)) for own in written]
    return any(is_dated) and (
        is_dated[0] or not all(is_dated[is_dated.index(True) :]) or sum(is_dated) < 4
    )


@dataclass(frozen=True)
class ReadingsForm(TableForm):
    """Finds the header of any table of readings. `tags` are the listed ones, as `tidy` has them."""

    tags: frozenset[str] = frozenset()

    def find(self, header: Sequence[Any]) -> dict[str, int]:
        found = super().find(header)
        for at, cell in enumerate(map(str, header)):
            if names_a_time(cell) or bare(cell) in DATE:
                found.setdefault("time", at)
            elif role := next((own[0] for own in (METER, VALUE) if bare(cell) in own), None):
                found.setdefault(role, at)
        return found

    def score(self, header: Sequence[Any]) -> int:
        """A title has one cell, and a row of readings has a date or numbers that are no tags."""
        cells = [str(cell).strip() for cell in header]
        if len(cells) < 2 or not any(cells) or _has_a_readings_date(cells):
            return 0
        found, numbers = self.find(cells), list(filter(is_number, cells))
        is_tag = {cell: tidy(split_unit(cell)[0]) in self.tags for cell in cells}
        has_tags = "meter" not in found and (bool(found) or all(map(is_tag.get, numbers)))
        is_wordy = len(numbers) < sum(map(bool, cells)) and all(map(str.isdecimal, numbers))
        is_open = is_wordy and not found and bool(UNNAMED.fullmatch(tidy(cells[0])))
        return (
            1_000 * len(found) + 10 * has_tags * min(sum(is_tag.values()), 99) + is_wordy + is_open
        )
