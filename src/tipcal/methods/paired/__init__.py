"""The paired method: one run for each parameter, offset by a constant, under shared noise."""
