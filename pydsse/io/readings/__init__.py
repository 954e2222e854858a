"""From tables of readings and from exports to reports."""
