"""The filter that keeps the whole covariance matrix, written out or in factors."""
