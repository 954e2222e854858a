"""Says how each export was read."""

from collections.abc import Iterable

import numpy as np

from pydsse.errors import listing
from pydsse.io.layouts.layout import Layout
from pydsse.io.readings.summaries import TableSummary, TagSummary

_MOST_TAGS, _VALUES = 8, 3


def _quoted(names: Iterable[str], joint: str = " and ") -> str:
    return joint.join(map(repr, names))


def _time_sentence(layout: Layout) -> str:
    if layout.time_of:
        return "Each tag has its own column of times."
    own = _quoted(filter(None, (*(layout.time or ()), layout.elapsed)))
    if layout.headings:
        own = " and ".join(filter(None, (own, "the heading of each column")))
    if layout.end:
        return f"Each interval lasts from {own} to {_quoted(layout.end)}, and counts at its end."
    side = f", and is the {layout.stamp} of an interval" * bool(layout.stamp)
    return f"The time is in {own}{side}." if own else "It has no times, and so is one snapshot."


def _span_sentence(table: TableSummary) -> str:
    assert table.clock
    first, last = table.clock.labels(np.array(table.span))
    unit = " s" * (table.clock.kind == "seconds")
    steps = [tag.step_s for tag in table.tags if np.isfinite(tag.step_s)]
    step = f", in steps of {np.median(steps):g} s" if steps else ""
    zone = " They name no zone." * ("without" in table.clock.kind)
    return f"The times run from {first}{unit} to {last}{unit}{step}.{zone}"


def _flag_sentence(layout: Layout) -> str:
    good = layout.good or ()
    flags = (
        dict.fromkeys(f for own in good.values() for f in own) if isinstance(good, dict) else good
    )
    columns = listing(map(repr, layout.flag_columns), 3)
    return f"The flags are in {columns}, and good is {_quoted(flags, ' or ') or 'none of them'}."


def _tag_line(tag: TagSummary, prefix: str) -> str:
    values = ", ".join(f"{value:g}" for value in tag.first_values.iloc[:_VALUES])
    first = f", first {values} {tag.unit}".rstrip() if values else ""
    return f"  {prefix}{tag.name}: {tag.n_values:,} value{'s' * (tag.n_values != 1)}{first}"


def understood(table: TableSummary, prefix: str) -> tuple[str, list[str]]:
    """A lead, and sentences."""
    layout, count = table.layout, len(table.tags)
    sentences = [_time_sentence(layout), *([_span_sentence(table)] if table.clock else [])]
    sentences += [_flag_sentence(layout)] * bool(layout.flag_columns) + table.notes
    named = f", named in {_quoted(layout.meter)}" if layout.meter else ""
    sentences.append(f"It has {count:,} tag{'s' * (count != 1)}{named}:")
    sentences += [_tag_line(tag, prefix) for tag in table.tags[:_MOST_TAGS]]
    return f"{table.name}:", sentences + [f"  and {count - _MOST_TAGS:,} more"] * (
        count > _MOST_TAGS
    )
