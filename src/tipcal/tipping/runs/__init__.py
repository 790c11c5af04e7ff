"""Whether and when a model collapses under a forcing that changes quickly.

A bifurcation tells where a model tips if its forcing changes infinitely slowly. A fast forcing can
tip it sooner, or can overshoot the bifurcation and return before the model has followed. The only
way to know is to run the model under that forcing, which is what this package does.
"""
