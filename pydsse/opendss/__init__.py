"""The only code that knows OpenDSS, which comes with the extra `opendss`."""
