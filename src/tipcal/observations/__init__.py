"""Comparing a model with observed records.

`series/reading.py` turns a file into a `Series`. `evidence` fits one relaxing mode to the series'
block means (`blocks`, `likelihood`), and `counterpart` predicts what the same fit would give for
the model. `comparison` and `sentences` present the results. For a forced record, `responses` runs
the model, and `residual_noise` weighs its misfit.
"""
