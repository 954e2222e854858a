"""Gathers settings from a file, from keyword arguments and from a file of fitted loads."""

import os
from collections.abc import Mapping
from typing import Any

from pydsse.errors import InputError
from pydsse.io.toml import read_toml
from pydsse.settings.schema import FLAG_NAMES, PRESETS


def given_settings(
    file: str | os.PathLike[str] | None, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Keywords win over the file; None means not given. A preset counts where it is named."""
    given: dict[str, Any] = {}
    for layer in (read_toml(file) if file else {}, keywords):
        given |= PRESETS.get(str(layer.get("preset")), {})
        given |= {FLAG_NAMES.get(k, k): value for k, value in layer.items() if value is not None}
    return with_fitted_loads(given)


def with_fitted_loads(given: Mapping[str, Any]) -> dict[str, Any]:
    """`loads` may be the file that `pydsse fit` wrote, or the table that `fit_loads` returned."""
    loads = given.get("loads")
    if isinstance(loads, str | os.PathLike):
        content = read_toml(loads)
        if not isinstance(content.get("loads"), list):
            raise InputError(f"{loads} has no list 'loads'. Write one with `pydsse fit --out`.")
        return {**given, "loads": content["loads"]}
    if loads is not None and hasattr(loads, "to_dict"):
        return {**given, "loads": usable_fits(loads)}
    return dict(given)


def usable_fits(table: Any) -> list[dict[str, Any]]:
    """The rows of a table from `fit_loads` that the data support, as settings."""
    good = table[table["verdict"] == "ok"]
    return good[["bus", "kind", "mean", "sd", "theta"]].to_dict("records")


def loads_as_toml(loads: list[dict[str, Any]]) -> str:
    line = (
        '{{ bus = {bus}, kind = "{kind}", mean = {mean:.6e}, sd = {sd:.4e}, theta = {theta:.4e} }}'
    )
    lines = [f"  {line.format(**load)}," for load in loads]
    comment = "# Fitted injections: mean and sd in MW or MVAr, theta in 1/s."
    return "\n".join([comment, "loads = [", *lines, "]", ""])
