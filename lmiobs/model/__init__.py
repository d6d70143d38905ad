"""What the user states: the plant, its noise, bounds and uncertainty."""
