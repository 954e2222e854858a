"""Least squares on snapshots, with faults assumed, and the sizes of those faults."""
