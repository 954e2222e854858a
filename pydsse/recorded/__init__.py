"""Estimation from recorded readings."""
