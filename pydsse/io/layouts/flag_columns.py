"""Proposes which columns hold flags, and to which values each belongs."""

from pydsse.io.layouts import headings
from pydsse.io.layouts.flags import flag_key, verdict
from pydsse.io.layouts.layout import Layout
from pydsse.io.layouts.sample import FirstRows, Shape
from pydsse.io.tables.chunks import heading_of, tidy
from pydsse.io.tables.units import split_unit

_CODES = {"0", "1", "-1", "192", "true", "false"}
_FEW_FLAGS = 3  # more columns of such codes are those of switches
_MOST_VERDICTS = 20
_OF_THE_ROW = ("value", "reading", "read", "data")  # as in "Reading status"


def _holds_verdicts(sample: FirstRows, name: str) -> bool:
    """Words such as Good and Bad are flags, whatever their heading."""
    if sample.shape(name) is not Shape.TEXT or len(texts := sample.texts(name)) > _MOST_VERDICTS:
        return False
    verdicts = [verdict(text) if len(text) > 1 else None for text in texts]
    return True in verdicts and None not in verdicts


def _is_flag(sample: FirstRows, name: str) -> bool:
    """Fractions under a heading such as Error are measured."""
    if headings.flag_owner(name) is None:
        return _holds_verdicts(sample, name)
    return sample.shape(name) is not Shape.NUMBER or sample.has_whole_numbers(name)


def with_flags(layout: Layout, sample: FirstRows, is_long: bool) -> Layout:
    """A column such as "Breaker status" that belongs to no other is a tag of its own.

    Several that name no owner each belong to the column before them.
    """
    if layout.quality is not None:
        return layout
    free = sample.unused(layout)
    could_be = (name for name in free if is_long or not sample.is_listed(name))
    flags = {name: headings.flag_owner(name) for name in could_be if _is_flag(sample, name)}
    values = [name for name in layout.values or free if name not in flags]
    by_name = {tidy(split_unit(heading_of(name))[0]): name for name in values}
    owners = {name: by_name[own] for name, own in flags.items() if own and own in by_name}
    shared = [
        name
        for name, own in flags.items()
        if name not in owners and (not own or own in _OF_THE_ROW or _holds_verdicts(sample, name))
    ]
    before = {name: sample.names[sample.names.index(name) - 1] for name in shared}
    if len(shared) > 1 and not is_long and {*before.values()} <= {*values}:
        owners, shared = owners | before, []
    return layout.with_(quality=tuple(shared), quality_of=owners | layout.quality_of)


def _holds_codes(sample: FirstRows, name: str) -> bool:
    if headings.words(name) & headings.SWITCHES or split_unit(name)[1]:
        return False
    if flag_key(str(sample.chunk.columns[name][0])) not in _CODES:
        return False
    keys = {flag_key(text) for text in sample.texts(name)[: len(_CODES) + 1]}
    return len(keys) > 1 and keys <= _CODES


def possible_flags(sample: FirstRows, unlisted: list[str]) -> set[str]:
    """Those of these columns that are not to pass for tags without a question."""
    coded = {name for name in unlisted if _holds_codes(sample, name)}
    return {*filter(headings.names_a_quality, unlisted)} | (
        coded if len(coded) <= _FEW_FLAGS else set()
    )
