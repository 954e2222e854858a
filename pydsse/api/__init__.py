"""The functions that the top level of the package exports."""
