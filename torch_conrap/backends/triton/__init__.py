"""The GPU backend. Only this package imports Triton, and that on first use."""
