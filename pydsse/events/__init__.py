"""From misfits to their causes: the events of a recording, and the calibration of a case."""
