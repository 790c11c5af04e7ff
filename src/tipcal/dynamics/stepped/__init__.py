"""The threshold of any model, from runs at a series of constant forcings."""
