"""Plants that are stated as equations: reading them, sampling them, and evaluating them in the core."""
