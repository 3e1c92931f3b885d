"""Gradient-safe tails, logs, ratios and root finding: the only place with such tricks."""
