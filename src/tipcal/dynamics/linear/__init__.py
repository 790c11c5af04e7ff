"""A model near one state: its Jacobian, its modes, its fluctuations, and Newton's method."""
