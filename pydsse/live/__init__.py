"""Estimates from readings as they arrive over the network, and plays readings as such sources."""
