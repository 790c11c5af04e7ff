"""What the paired method and the paper's method share: measuring a model by driving it with noise.

- `signals.py` says which outputs a run records, and estimates the stability from them.
- `run_length.py` and `noise_level.py` choose how long a run is, and how strong its noise.
- `trials.py` makes the runs at one equilibrium, and checks that they did not tip.
- `fit.py` and `hidden_state.py` fit the observables' own autoregression, and test it.
- `replicates.py` is the final check of a study, and `method.py` has the methods' base class.
"""
