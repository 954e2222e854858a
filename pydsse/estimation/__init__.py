"""Estimators, bad-data analytics and the pipeline that joins them."""
