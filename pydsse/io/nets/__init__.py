"""The only code that knows pandapower: its nets as cases, and its measurements as readings."""
