"""Regression, stability and tests of fit. Nothing here runs a model."""
