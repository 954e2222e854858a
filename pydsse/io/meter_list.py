"""Reads a list of named meters, to which later readings refer by name."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pydsse.arrays import Columns, Floats, Ints, Texts
from pydsse.grid.network import Network
from pydsse.io.meters import ALIASES, MeterReader
from pydsse.io.numbers import Decimal, Numbers, factorised
from pydsse.io.tables import Chunk, Layout, Table, TableLike
from pydsse.metering.meters import POSITIONS, Meters

#: Columns that would change what a value means, so that they cannot be passed over.
_NOT_MODELLED = ("phase", "interval_s", "part")
_LAYOUT = Layout(
    what="meter list",
    required=("meter", "kind", "bus", "sigma"),
    optional=("to_bus", "branch", "unit", "scale", *_NOT_MODELLED),
    aliases=ALIASES,
)


@dataclass(frozen=True, eq=False)
class MeterList(Columns):
    """The meters in an order of their own, so that the order of the rows changes nothing."""

    meters: Meters
    sigma: Floats  # in pu or radians
    to_pu: Floats  # from the meter's unit
    scale: Floats  # the user's factor on the values
    unit: Texts  # as written, in lower case


def meter_names(column: Texts) -> tuple[Ints, list[str]]:
    """As `factorised`. The number 7 is one name, whether pandas holds it as 7 or as 7.0."""
    codes, texts = factorised(column)
    return codes, [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts]


def lower_case(column: Texts) -> Texts:
    codes, texts = factorised(column)
    return np.array([text.casefold() for text in texts], dtype=object)[codes]


def read_meter_list(source: TableLike, network: Network, decimal: Decimal | None) -> MeterList:
    table = Table(source, _LAYOUT)
    faults, whole = table.faults, Chunk.joined(list(table.chunks()))
    rows, columns = whole.rows, whole.columns
    numbers, blank = Numbers(faults, decimal), np.full(len(rows), None)
    numbers.learn(columns["sigma"], columns.get("scale", blank))
    sigma, scale = (numbers.read(columns.get(n, blank), n, rows) for n in ("sigma", "scale"))
    faults.add(rows[scale == 0], "scale must not be 0; leave it empty for 1")
    for name in _NOT_MODELLED:
        given = ~np.isin(lower_case(columns.get(name, blank)), ("", "0", "0.0", "false", "no"))
        faults.add(rows[given], f"{name} is not modelled; empty it, or drop this meter")
    codes, texts = meter_names(columns["meter"])
    names = pd.Series(np.array(texts, dtype=object)[codes])
    faults.add(rows[names == ""], "meter is empty; give the name that its readings carry")
    faults.add(rows[names.duplicated(keep=False) & (names != "")], "two meters have the same name")
    reader = MeterReader(network, faults, numbers)
    meter, factor = reader.read(whole)
    sigma[np.isin(reader.kinds[meter], POSITIONS)] = 1.0
    faults.add(rows[~(sigma > 0)], "sigma must be above 0; give the meter's accuracy in its unit")
    faults.raise_if_any()
    meters, to_pu = reader.meters()
    meters, to_pu = meters[meter], factor * to_pu[meter]
    scale = np.where(np.isnan(scale), 1, scale)
    listed = MeterList(meters, sigma * to_pu, to_pu, scale, lower_case(columns.get("unit", blank)))
    return listed[meters.standard_order()]
