"""Proposes which columns hold flags, and to which values each belongs."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pydsse.io.layouts import headings
from pydsse.io.layouts.flags import flag_key, is_plainly_good, verdict
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import FirstRows, Shape
from pydsse.io.tables.chunks import heading_of, tidy
from pydsse.io.tables.units import split_unit
from pydsse.io.tables.values import STATES

_CODES = {"0", "1", "-1", "192", "true", "false"}
_POSITIONS = {"0", "1", "2", "3", *STATES}  # of a switch
_FEW_FLAGS = 3  # more columns of such codes are those of switches
_MOST_VERDICTS, _FEW_CODES = 20, 8
_OF_THE_ROW = ("value", "reading", "read", "data")  # as in "Reading status"


def _holds_verdicts(sample: FirstRows, name: str) -> bool:
    """Words such as Good and Bad are flags, whatever their heading."""
    if sample.shape(name) is not Shape.TEXT or len(texts := sample.texts(name)) > _MOST_VERDICTS:
        return False
    verdicts = [verdict(text) if len(text) > 1 else None for text in texts]
    return None not in verdicts and any(map(is_plainly_good, texts))


def _is_flag(sample: FirstRows, name: str) -> bool:
    """Fractions under a heading such as Error are measured."""
    if headings.flag_owner(name) is None:
        return _holds_verdicts(sample, name)
    return sample.shape(name) is not Shape.NUMBER or sample.has_whole_numbers(name)


def _could_be_a_switch(sample: FirstRows, name: str) -> bool:
    keys = {flag_key(text) for text in sample.texts(name)[:_MOST_VERDICTS]}
    return bool(headings.words(name) & headings.SWITCHES) and (
        keys <= _POSITIONS or not keys.isdisjoint(STATES)
    )


def _owners_by_heading(
    sample: FirstRows, flags: dict[str, str | None], values: list[str]
) -> dict[str, tuple[str, ...]]:
    """ "L2 Quality" is of the column "L2", or else of all such as "L2.P"."""
    keys = {name: tidy(split_unit(heading_of(name))[0]) for name in values}
    by_key, found = {key: name for name, key in keys.items()}, dict[str, tuple[str, ...]]()
    for name, own in flags.items():
        if own and own in by_key:
            found[name] = (by_key[own],)
        elif own and not _could_be_a_switch(sample, name):
            found[name] = tuple(n for n, key in keys.items() if key.startswith(f"{own}_"))
    return {name: own for name, own in found.items() if own}


def _owners_by_place(
    sample: FirstRows, flags: list[str], values: list[str]
) -> dict[str, tuple[str, ...]]:
    """Each is of the column before it, or else each of the one after it."""
    for names in (sample.names, sample.names[::-1]):
        beside = dict(zip(names[1:], names, strict=False))
        if {beside.get(name) for name in flags} <= {*values}:
            return {name: (beside[name],) for name in flags}
    return {}


def with_flags(layout: Layout, sample: FirstRows, is_long: bool) -> Layout:
    """A column such as "Breaker status" that belongs to no other is a tag of its own."""
    if layout.quality is not None:
        return layout
    free = sample.unused(layout)
    could_be = (name for name in free if is_long or not sample.is_listed(name))
    flags = {name: headings.flag_owner(name) for name in could_be if _is_flag(sample, name)}
    values = [name for name in layout.values or free if name not in flags]
    owners = _owners_by_heading(sample, flags, values)
    shared = [
        name
        for name, own in flags.items()
        if name not in owners and (not own or own in _OF_THE_ROW or _holds_verdicts(sample, name))
    ]
    if len(shared) > 1 and not is_long and (placed := _owners_by_place(sample, shared, values)):
        owners, shared = owners | placed, []
    return layout.with_(quality=tuple(shared), quality_of=owners | layout.quality_of)


def _changing_codes(sample: FirstRows, name: str) -> set[str]:
    """Its cells, if they are a few short ones under a heading without a unit."""
    column = sample.chunk.columns[name]
    if split_unit(name)[1] or len(pd.unique(column[:_MOST_VERDICTS])) > _FEW_CODES:
        return set()
    keys = {flag_key(text) for text in sample.texts(name)[: _FEW_CODES + 1]}
    return keys if 1 < len(keys) <= _FEW_CODES else set()


def likely_flags(sample: FirstRows, names: Iterable[str]) -> set[str]:
    """Those of these columns that have OPC's codes, or a few codes under a heading such as QC."""

    def is_likely(name: str) -> bool:
        if not (keys := _changing_codes(sample, name)) or _could_be_a_switch(sample, name):
            return False
        is_headed = headings.words(name) & headings.CODES or headings.names_a_quality(name)
        is_mostly_one = 2 * np.bincount(sample.codes(name)).max() > len(sample)
        return keys == {"0", "192"} or bool(
            is_headed and is_mostly_one and sample.has_whole_numbers(name)
        )

    return set(filter(is_likely, names))


def possible_flags(sample: FirstRows, unlisted: list[str]) -> set[str]:
    """Those of these columns that a list lacks, and that are not to pass without a question."""
    others = (name for name in unlisted if not headings.words(name) & headings.SWITCHES)
    coded = {name for name in others if set() < _changing_codes(sample, name) <= _CODES}
    return {*filter(headings.names_a_quality, unlisted)} | (
        coded if len(coded) <= _FEW_FLAGS else set()
    )
