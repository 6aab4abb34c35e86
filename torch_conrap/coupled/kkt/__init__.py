"""The linear system that Newton's method and the backward rule share, and the ways to solve it."""
