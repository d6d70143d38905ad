"""Matrix tools that know nothing of plants. Internal."""
