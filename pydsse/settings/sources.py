"""Gathers settings from a file, from keyword arguments and from a file of fitted loads."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pydsse.io.loads.fitted import fits_of_table, read_fits
from pydsse.io.output.files import input_files
from pydsse.io.toml import file_entries, read_toml
from pydsse.settings.schema import FLAG_NAMES, PRESETS


def given_settings(
    file: str | os.PathLike[str] | None, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """The `keywords` win over the TOML `file`; None means not given.

    A preset counts where it is named. Example: `given_settings("study.toml", {"seed": 3})`.
    """
    given: dict[str, Any] = {}
    for layer in (read_toml(file) if file else {}, keywords):
        given |= PRESETS.get(str(layer.get("preset")), {})
        given |= {FLAG_NAMES.get(k, k): value for k, value in layer.items() if value is not None}
    return with_fitted_loads(given)


def study_inputs(file: str | os.PathLike[str] | None, given: Mapping[str, Any]) -> list[Path]:
    """The files that a study or a sweep reads."""
    return input_files(file, *(table[key] for table, key in file_entries(given)))


def with_fitted_loads(given: Mapping[str, Any]) -> dict[str, Any]:
    """The `given` settings with `loads` as a list, and its unusable rows as `loads_left_out`.

    `loads` may be the file that `pydsse fit` wrote, or the table that `fit_loads` returned.
    Example: `with_fitted_loads({"loads": "loads.toml"})["loads"][0]["theta"]`.
    """
    loads = given.get("loads")
    if isinstance(loads, str | os.PathLike):
        fits = read_fits(loads)
    elif isinstance(loads, pd.DataFrame):
        fits = fits_of_table(loads)
    else:
        return dict(given)
    return {**given, "loads": fits.usable, "loads_left_out": fits.left_out or None}
