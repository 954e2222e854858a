"""How a table of readings is laid out: the record, its proposal, and the reader that applies it."""
