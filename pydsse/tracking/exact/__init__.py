"""The filter that keeps the full covariance matrix."""
