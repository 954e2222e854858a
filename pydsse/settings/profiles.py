"""Finds the load profiles that a study's settings name."""

from pathlib import Path

from pydsse.errors import InputError, suggestion
from pydsse.io.loads.profiles import FRAME_NAME, read_profiles
from pydsse.io.tables.dialect import Dialect
from pydsse.loads import appliances, daily
from pydsse.loads.profiles import Profiles
from pydsse.settings.schema import StudySettings

_BUILT_IN = {appliances.NAME: appliances.appliance_profiles, daily.NAME: daily.daily_profiles}


def load_profiles(settings: StudySettings) -> Profiles | None:
    """The profiles of a study's `settings`, read if need be; None if its loads are OU.

    Example: `load_profiles(StudySettings(profiles="appliances")).records`.
    """
    source = settings.profiles
    if source is None or isinstance(source, Profiles):
        return source
    if isinstance(source, str):
        if source in _BUILT_IN:
            return _BUILT_IN[source]()
        _check_name(source)
    return read_profiles(source, Dialect(settings.decimal, settings.date_order, settings.timezone))


def _check_name(name: str) -> None:
    if name == FRAME_NAME:
        raise InputError(
            "profiles: this run took them from a DataFrame, which is not saved with its settings. "
            "Pass the same DataFrame as profiles=, or use a file."
        )
    if not Path(name).is_file():
        raise InputError(
            f"profiles: there is no file {name}.{suggestion(name, _BUILT_IN)} Give the "
            f"path of a CSV, Parquet or xlsx file, or '{appliances.NAME}' for the built-in homes, "
            f"or '{daily.NAME}' for weeks of homes, firms and PV."
        )
