"""Tells good flags from bad ones, and asks where systems disagree on what a flag means."""

import re
from collections import Counter, defaultdict
from functools import lru_cache

import numpy as np

from pydsse.arrays import Bools, Texts
from pydsse.errors import listing
from pydsse.io.layouts import headings
from pydsse.io.layouts.layout import Layout
from pydsse.io.tables.chunks import tidy
from pydsse.io.tables.numbers import factorised
from pydsse.io.tables.questions import Question

_GOOD_WORD = (
    "good|ok|valid|validated|normal|actual|measured|real|gut|gültig|wahrer_wert|bon|valide|réel"
    "|válido|uitgelezen|gevalideerd|målt|avlest"
)
_GOOD = re.compile(rf"({_GOOD_WORD})(_.*)?|[ga]")
_PLAINLY_GOOD = re.compile(rf"{_GOOD_WORD}|good_.*")
_BAD = re.compile(
    r"(bad|invalid|uncertain|questionable|suspect|estimate[ds]?|substituted?|interpolated|missing"
    r"|err|error|fail(ed|ure)?|fault|stale|old|overflow|timeout|i_o_timeout|comm_?(fail|lost|error)"
    r"|no_?data|offline|not_(good|ok|valid|connected)|nok|shutdown|div_0|schlecht|ungültig"
    r"|unreliable|ersatzwert|gestört|mauvais|estimé|estimad[ao]|estimert|geschat)(_.*)?"
)
_DENIES = re.compile(r"(^|_)(false|no|not|bad)(_|$)")
_TRUTH = dict.fromkeys(("true", "wahr", "vrai"), True)
_TRUTH |= dict.fromkeys(("false", "falsch", "faux"), False)
_ANSWERS = _TRUTH | {
    "yes": True,
    "y": True,
    "x": True,
    "1": True,
    "no": False,
    "n": False,
    "0": False,
}
_OPC_DA_GOOD = range(192, 220)
_OPC_UA_NOT_GOOD = 1 << 30  # from here on
_CLEAR_MAJORITY, _FEWEST_VOTES = 0.8, 3  # the second against a single other


def flag_key(text: str) -> str:
    """Flags that differ only in case, or as 1 and 1.0 do, are the same."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", text.strip().casefold())


@lru_cache(2**10)
def verdict(text: str) -> bool | None:
    """Whether a flag says by its own words that a value is good. None if it does not say."""
    key, equals, answer = flag_key(text).partition("=")
    if equals:
        return _by_heading(answer.strip(), headings.polarity(key))
    word = tidy(key).removesuffix("_no_error")
    if _BAD.fullmatch(word):
        return False
    if not _GOOD.fullmatch(word) or _DENIES.search(word):
        return None
    return not mentions_a_fault(word)


def mentions_a_fault(text: str) -> bool:
    """Anywhere in it, as "This value was estimated" does."""
    words = tidy(text).split("_")
    return any(_BAD.fullmatch("_".join(words[at:])) for at in range(len(words)))


def is_plainly_good(text: str) -> bool:
    """Unlike "Real power", it could hardly be a name."""
    return bool(verdict(text) and ("=" in text or _PLAINLY_GOOD.fullmatch(tidy(text))))


def _by_heading(key: str, polarity: int) -> bool | None:
    """Under a heading such as Questionable or Valid, true and false have a meaning."""
    if polarity < 0 and (not key or _code(key) is not None):
        return not _code(key)
    return _ANSWERS[key] == (polarity > 0) if polarity and key in _ANSWERS else verdict(key)


def _code(key: str) -> int | None:
    return int(key, 16 if "x" in key else 10) if re.fullmatch(r"-?\d+|0x[\da-f]+", key) else None


def _by_standard(codes: Counter[str]) -> set[str] | None:
    """The good ones among OPC's codes. 192 is good in OPC DA, but invalid in IEC 60870-5-104."""
    value = {key: _code(key) or 0 for key in codes}
    others = [each for each in value.values() if each]
    is_long = all(re.fullmatch(r"0x\w{8}", key) for key in codes) and max(
        others, default=0
    ) not in range(1, 256)
    if is_long or (others and all(abs(each) >= _OPC_UA_NOT_GOOD for each in others)):
        return {key for key in codes if 0 <= value[key] < _OPC_UA_NOT_GOOD}
    good = {key for key in codes if value[key] in _OPC_DA_GOOD}
    rivals = sum(count for key, count in codes.items() if value[key] in (0, 1))
    return good if good and sum(codes[key] for key in good) >= rivals else None


def _by_majority(unknown: Counter[str], n_good: int, n_blank: int, name: str) -> set[str] | None:
    """Where nearly all rows have one flag that could mean good, the others are the exceptions."""
    values = {_code(key) for key in unknown}
    if n_good > unknown.total():
        return None if values & {0, *_OPC_DA_GOOD} else set()
    if n_blank >= _CLEAR_MAJORITY * (n_blank + unknown.total()):
        return None if values & {0, *_OPC_DA_GOOD} or "false" in unknown else set()
    ((usual, count),) = unknown.most_common(1)
    could_be_good = usual in _TRUTH or _code(usual) in (0, 1)
    is_denial = _TRUTH.get(usual) is False and headings.names_a_quality(name)
    total = unknown.total() + n_blank + n_good
    is_clear = count >= _CLEAR_MAJORITY * total or count == total - 1 >= _FEWEST_VOTES
    has_rival = is_denial or any(each in _OPC_DA_GOOD for each in values if each)
    return {usual} if could_be_good and is_clear and not has_rival else None


def proposed_good(name: str, counts: Counter[str], is_whole: bool) -> tuple[set[str] | None, bool]:
    """The good ones among the flags of that column, or None; and whether a majority decided.

    Unless the file `is_whole`, no majority counts, and a word that is not known is not good.
    """
    polarity = headings.polarity(name)
    known = {key: _by_heading(key, polarity) for key in counts if key or polarity}
    good = {key for key, is_good in known.items() if is_good} | (
        {""} & counts.keys() - known.keys()
    )
    unknown = Counter({key: counts[key] for key, is_good in known.items() if is_good is None})
    codes = Counter({key: count for key, count in unknown.items() if _code(key) is not None})
    if codes and not polarity and (standard := _by_standard(codes)) is not None:
        good, unknown = good | standard, unknown - codes
    if not unknown:
        return good, False
    if not is_whole:
        return None if unknown & codes else good | {k for k in unknown if _TRUTH.get(k)}, False
    n_good = sum(counts[key] for key in good if key)
    voted = _by_majority(unknown, n_good, counts[""] * ("" in good), name)
    return None if voted is None else good | voted, bool(voted)


class Flags:
    """Judges a table's flags as its rows come. Those of single tags are judged together."""

    def __init__(self, layout: Layout, is_whole: bool) -> None:
        self._layout, self._is_whole = layout, is_whole
        self._counts = defaultdict[str, Counter[str]](Counter)
        self._good: dict[str, set[str]] = {}
        self._voted: dict[str, bool] = {}
        first_of: dict[int, str] = {}
        self._leader = {
            name: first_of.setdefault(headings.polarity(name), name) for name in layout.quality_of
        }

    def _stated(self, name: str) -> set[str] | None:
        good = self._layout.good
        own = good.get(name) if isinstance(good, dict) else good
        return None if own is None else set(map(flag_key, own))

    def _question(self, leader: str) -> Question:
        counts = self._counts[leader]
        seen = listing((f"{key!r} in {count:,}" for key, count in counts.most_common()), 6)
        is_one_of_many = sum(each == leader for each in self._leader.values()) > 1
        answers = [
            ({"good": [key] if is_one_of_many else {leader: [key]}}, f"{key!r} is good")
            for key, _ in counts.most_common(2)
        ]
        return Question(
            f"the flags of the column {leader!r} are {seen} rows. Systems disagree on such quality "
            "codes, so which of them mean good?",
            *answers,
            *[({"ignore": [leader]}, "they say nothing of the values")] * (not is_one_of_many),
            otherwise="Write good or bad in their place.",
        )

    def _judge(self, leader: str, new: Counter[str]) -> None:
        earlier = set(self._counts[leader])
        self._counts[leader] += new
        good, self._voted[leader] = proposed_good(leader, self._counts[leader], self._is_whole)
        if good is None or good & earlier != self._good.get(leader, set()):
            raise self._question(leader)
        self._good[leader] = good

    def not_good(self, columns: dict[str, Texts], counting: dict[str, Bools]) -> dict[str, Texts]:
        """The flags that are not good, and None for the rest, of each column that has such flags.

        Only the rows in `counting`, which have a value, are evidence of what the flags mean.
        """
        cells = {name: factorised(columns[name]) for name in counting}
        new = defaultdict[str, Counter[str]](Counter)
        for name in (each for each in cells if self._stated(each) is None):
            codes, texts = cells[name]
            for code, count in enumerate(np.bincount(codes[counting[name]]).tolist()):
                new[self._leader.get(name, name)][flag_key(texts[code])] += count
        for leader, counts in new.items():
            self._judge(leader, +counts)
        marked = {
            name: np.array(
                [None if flag_key(t) in self._good_in(name) else t for t in texts], object
            )
            for name, (_, texts) in cells.items()
        }
        found = {name: own[cells[name][0]] for name, own in marked.items()}
        return {name: own for name, own in found.items() if (own != None).any()}  # noqa: E711

    def _good_in(self, name: str) -> set[str]:
        stated = self._stated(name)
        return self._good.get(self._leader.get(name, name), set()) if stated is None else stated

    @property
    def good(self) -> dict[str, tuple[str, ...]] | tuple[str, ...] | None:
        """As a layout states it."""
        own = {name: tuple(sorted(self._good_in(name))) for name in self._layout.flag_columns}
        is_plain = len(set(own.values())) == 1 and not isinstance(self._layout.good, dict)
        return next(iter(own.values())) if is_plain else own or None

    @property
    def notes(self) -> list[str]:
        usual = [
            self._counts[name].most_common(1)[0][0] for name, is_so in self._voted.items() if is_so
        ]
        return [f"The quality code {key}, which most rows have, is taken as good." for key in usual]
