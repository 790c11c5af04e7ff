# snakemake --cores 2 --configfile examples/lorenz_stommel.yaml
studies:
  chaos:
    model: examples/lorenz_stommel.py
    method: auto
    goal: range
    collapse: {q: {below: 0}}
    threshold: {parameter: H, limit: 1.5, within: 1000}
    hold: {q: 0.02}
    parameters:
      heating: {min: 2.5, max: 3.5}
      evaporation: {min: 0.4, max: 1.2}
