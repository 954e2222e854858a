"""What all estimators share, and those that treat each time as a snapshot."""
