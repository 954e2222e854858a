"""Meter lists and plans, and the columns that describe a meter."""
