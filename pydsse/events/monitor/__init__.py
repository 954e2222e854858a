"""Follows a stream of reports, and raises and ends its events."""
