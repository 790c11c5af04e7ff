"""Observed series: reading them, what they allow, and what a model would show in their place."""
