"""The threshold of a smooth Python model, by following its curves of equilibria."""
