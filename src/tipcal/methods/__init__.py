"""The methods, which measure a model's stability and how that depends on its parameters.

`protocol` defines what a method must provide, and `registry` lists the methods. Each has a folder,
and `noisy` holds what is shared by those that drive the model with noise.
"""
