"""How a model is described: as a Python function, or as an external program."""
