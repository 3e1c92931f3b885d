"""Monte Carlo: one round loop, driven from the host or under a transform."""
