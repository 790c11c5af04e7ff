"""Running a model without noise to its equilibrium. `settle` chooses among the ways."""
