"""Files of load profiles and of fitted loads."""
