"""What can be asked of one model: a `Question`, which answers with an `Assessment`.

- `bifurcation`: at which forcing does the equilibrium lose its stability?
- `sudden`: which forcing, applied at once and held, brings the collapse in time?
- `scenario`: when does a forcing through time bring the collapse?

The last two rest on `forced`, and on the runs in `runs`. docs/development.md shows how to add one.
"""
