"""Prediction for plants whose matrices are uncertain: what runs online, and what checks a saved design."""
