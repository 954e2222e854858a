"""Renumbers the rows of a planned factorisation, so that it reads the Jacobian from first to last.

Once the Jacobian outgrows the processor's cache, that halves the time of a factorisation.
"""

from typing import NamedTuple

import numpy as np

from pydsse.arrays import Ints, spans
from pydsse.kernels.equations import Rows
from pydsse.kernels.symbolic import SymbolicFactor


class Ordered(NamedTuple):
    rows: Rows
    symbolic: SymbolicFactor
    place: Ints  # the new number of each row


def _picked(start: Ints, order: Ints) -> tuple[Ints, Ints, Ints]:
    """Of the spans `start[i]:start[i + 1]` in that order: new starts, old indices, their shifts."""
    lengths = np.diff(start)[order]
    index = spans(start[order], lengths)[1]
    return np.append(0, np.cumsum(lengths)), index, np.arange(len(index)) - index


def picked_rows(rows: Rows, order: Ints) -> Rows:
    """The rows with these numbers."""
    start, term, _ = _picked(rows.start, order)
    product_start, product, _ = _picked(rows.product_start, order)
    return Rows(
        form=rows.form[order],
        start=start,
        anchor=rows.anchor[order] - rows.start[order] + start[:-1],
        node=rows.node[term],
        conductance=rows.conductance[term],
        susceptance=rows.susceptance[term],
        is_stiff=rows.is_stiff[order],
        product_start=product_start,
        factors=rows.factors[product],
        admittance=rows.admittance[product],
    )


def in_elimination_order(rows: Rows, symbolic: SymbolicFactor, ends: list[int]) -> Ordered:
    """No row moves across one of the `ends`, so blocks of rows stay where they are."""
    block = np.searchsorted(ends, np.arange(len(rows.form)), side="right")
    order = np.lexsort((symbolic.entry_column[symbolic.entry_start[:-1]], block))
    place = np.argsort(order)
    entry_start, entry, shift = _picked(symbolic.entry_start, order)
    renumbered = symbolic._replace(
        entry_start=entry_start,
        entry_slot=symbolic.entry_slot[entry] + shift,
        entry_column=symbolic.entry_column[entry],
        entry_place=symbolic.entry_place[entry],
        rows=place[symbolic.rows],
        pieces=symbolic.pieces._replace(row=place[symbolic.pieces.row]),
    )
    return Ordered(picked_rows(rows, order), renumbered, place)
