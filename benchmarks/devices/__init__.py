"""Times and judges the solver on the default device, beside the CPU."""
