"""Regression, estimates of stability, and tests of a fit. Nothing here runs a model."""
