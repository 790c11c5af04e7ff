"""Records: the dataclasses that the stages of a study hand on, each stored as one netCDF file.

An iteration has seven stages, each of which writes one record. These modules define them:

- `points`: an equilibrium of the model, and what was measured there;
- `progress`: the state of the search, which is handed from one iteration to the next;
- `runs`: the results of the stages that run the model (1, 2, 4 and 5);
- `fits`: the results of the stages that analyse those runs (3 and 6);
- `proposals`: the result of stage 7, which says what to try next.
"""
