"""Logs: which column is which signal, and when each row was taken."""
