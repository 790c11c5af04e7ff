"""What a model is: a Python function or a program."""
