"""Offline design. The only layer that imports cvxpy, and only when a problem is built."""
