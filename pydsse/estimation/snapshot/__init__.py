"""The estimators that solve each time from the held readings alone."""
