"""The version of pydsse."""

__version__ = "0.2.0"
