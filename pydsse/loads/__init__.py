"""The Ornstein-Uhlenbeck load model and its fitting."""
