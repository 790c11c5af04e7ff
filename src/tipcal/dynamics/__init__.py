"""The dynamics of a model without noise: its equilibria, their stability, and where they end.

This package finds equilibria by time-stepping or by Newton's method, linearises the model about
them, and finds thresholds. `diagram` chooses between the two routes to a threshold, `continuation`
and `stepped`.
"""
