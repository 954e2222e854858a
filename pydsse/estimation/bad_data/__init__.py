"""Whether any reading is bad, and which."""
