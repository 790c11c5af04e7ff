"""The constrained trust-region search over a model's parameters.

It chooses the next step, and decides whether the last one is accepted. It does not know how
stability is measured: for that it calls a `context.SearchMethod`.
"""
