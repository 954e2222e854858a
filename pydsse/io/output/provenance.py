"""The versions that made a result."""

import platform
from collections.abc import Mapping
from typing import Any

import numba
import numpy
import pandas
import scipy

from pydsse.io.output.files import FORMAT_VERSION
from pydsse.version import __version__


def provenance(others: Mapping[str, str] | None = None) -> dict[str, Any]:
    """The first entries of run.json."""
    libraries = {module.__name__: module.__version__ for module in (numpy, scipy, numba, pandas)}
    versions = {"pydsse": __version__, "python": platform.python_version(), **libraries}
    return {"format_version": FORMAT_VERSION, "versions": versions | dict(others or {})}
