"""Quadratic objectives that couple the entries: ``solve_qp``."""
