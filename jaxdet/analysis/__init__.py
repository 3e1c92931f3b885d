"""Performance figures that need no random numbers."""
