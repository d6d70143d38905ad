"""Designs for plants whose matrices are uncertain."""
