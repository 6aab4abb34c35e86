"""The compiled CPU backend. Only this package imports Numba, and it is loaded on first use."""
