"""Weighted least squares, and the variances by which it weighs held readings."""
