"""The wrong parameters of a case, from a whole recording."""
