"""Lets a site file stand for the case, the readings, the meter list and the settings of any job."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from pydantic import BaseModel

from pydsse.errors import InputError, suggestion
from pydsse.io.site import EARLIER, SiteFile, is_site, laid_out, read_site
from pydsse.settings.schema import FLAG_NAMES, CalibrationSettings, EstimatorSettings

#: The arguments that a site may give beside the settings proper, with their types.
_ARGUMENTS: dict[str, Any] = dict.fromkeys(("method", "decimal", "date_order", "timezone"), str)
_ARGUMENTS |= dict.fromkeys((*EARLIER, "hold"), str | list) | {"hindsight": bool}
_KNOWN = (*_ARGUMENTS, *EstimatorSettings.model_fields, *CalibrationSettings.model_fields)


def site_settings(site: SiteFile) -> dict[str, Any]:
    """Those for any job, under the names of the arguments."""
    settings = {FLAG_NAMES.get(key, key): value for key, value in site.settings.items()}
    for key, value in settings.items():
        if key not in _KNOWN:
            close = suggestion(key, (*_KNOWN, "case", "meters", "file", "source"))
            raise InputError(f"{site.path} has the setting '{key}', which is not known.{close}")
        if not isinstance(value, _ARGUMENTS.get(key, object)):
            kind = "true or false" if _ARGUMENTS[key] is bool else "text in quotes"
            raise InputError(f"In {site.path}, {key} must be {kind}, not {value!r}.")
    return settings | {key: site.earlier(key) for key in EARLIER if key in settings}


def _arguments(
    site: SiteFile, given: dict[str, Any], accepted: set[str], may_lack: bool
) -> dict[str, Any]:
    """What is `given` wins over the site."""
    own: dict[str, Any] = site_settings(site) | {
        "meters": site.meters,
        "case": site.case and site.path,
    }
    if "readings" in accepted and "readings" not in given:
        own["readings"] = site.readings(may_lack) or None
    own = {
        key: value for key, value in own.items() if key in accepted and value is not None
    } | given
    for key in own.keys() & {"readings", *EARLIER}:
        own[key] = laid_out(
            site.files, own[key] if isinstance(own[key], list | tuple) else [own[key]]
        )
    return own


def takes_site[**P, T](
    settings: type[BaseModel] | None = None, may_lack_readings: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function whose first argument is the case or the readings.

    It gets those of the site's settings that are among its arguments or its `settings`.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(function).parameters)
        first = next(name for name in names if name != "self")
        accepted = {*names, *(settings.model_fields if settings else ())}

        @wraps(function)
        def call(*args: P.args, **keywords: P.kwargs) -> T:
            given: dict[str, Any] = dict(zip(names, args, strict=False)) | keywords
            path, *more = (
                own if isinstance(own := given.get(first), list | tuple) and own else [own]
            )
            if not is_site(path):
                return function(*args, **keywords)
            given[first] = path if first == "case" else more or None
            given = {FLAG_NAMES.get(k, k): value for k, value in given.items() if value is not None}
            own = _arguments(read_site(path), given, accepted, may_lack_readings)
            return function(**{first: None, **own})  # type: ignore[call-arg, arg-type]

        return call

    return decorate
