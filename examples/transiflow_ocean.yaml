# pip install ".[transiflow]"
# snakemake --cores 2 --configfile examples/transiflow_ocean.yaml
studies:
  # How much fresh water breaks the symmetry of the model as given?
  as_given:
    model: examples/transiflow_ocean.py
    threshold: {parameter: freshwater, limit: 0.3}

  # And how much might it be, if only the surface flow is known, to 0.1 %?
  allowed:
    model: examples/transiflow_ocean.py
    method: auto
    parameters:
      Ra: {min: 2e4, max: 8e4}
      Pr: {min: 1, max: 5}
      Le: {min: 0.8, max: 1.25}
    hold: {southern_flow: 1e-4}
    threshold: {parameter: freshwater, limit: 0.3, way_back: false}
    goal: range
