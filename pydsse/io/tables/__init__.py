"""Any table, however it was saved: its text, numbers, times and values."""
