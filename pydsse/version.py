"""The version of pydsse."""

__version__ = "0.1.0"
