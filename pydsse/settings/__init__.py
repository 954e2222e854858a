"""Settings: their schema, and the estimators that they describe."""
