# snakemake --cores 2 --configfile examples/climlab_column.yaml
studies:
  climlab_column:
    model: examples/climlab_column.py
    method: auto
    observables: [surface]
    parameters:
      opacity: {min: 0.5, max: 2}
      albedo: {min: 0.1, max: 0.5}
    hold: {surface: 0.05}
    iterations: 5
