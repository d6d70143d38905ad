"""Raises an alarm when the data no longer fit the plant, and says which faults could be the cause."""
