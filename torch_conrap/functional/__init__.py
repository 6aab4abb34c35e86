"""The public functions. Each states a problem in a few lines."""
