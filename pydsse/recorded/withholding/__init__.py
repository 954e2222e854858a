"""Checks estimates on readings that they were not given."""
