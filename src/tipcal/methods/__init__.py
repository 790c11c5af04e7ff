"""How a model is measured. `protocol` says what a method is, and `registry` lists them."""
