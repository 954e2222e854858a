"""Files of cases, read and written."""
