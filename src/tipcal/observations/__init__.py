"""Observed time series, called records: reading them, and comparing a model with them.

`reading` turns a file into a `Series`. `record_estimates` fits one relaxing mode to the series'
block means (`blocks`, `likelihood`), and `counterpart` predicts what the same fit would give for
the model. `comparison` and `sentences` present the results.
"""
