"""Compiled kernels. Each works on several snapshots at once, one to a SIMD lane."""
