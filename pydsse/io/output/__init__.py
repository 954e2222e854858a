"""Results, checkpoints and saved states."""
