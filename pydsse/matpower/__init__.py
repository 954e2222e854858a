"""The bridge to MATPOWER in Octave: the only code that knows oct2py."""
