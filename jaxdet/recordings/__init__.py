"""Real readings: the layouts of their files, a baseline, calibration and monitoring."""
