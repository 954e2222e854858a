"""The co-simulation: settings, the run over chunks of time, metrics and sweeps."""
