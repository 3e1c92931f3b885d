"""Monte Carlo: samplers, the kernel that runs a chunk of trials, and the driver around it."""
