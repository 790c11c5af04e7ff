# pip install veros
# snakemake --cores 2 --configfile examples/veros.yaml
studies:
  basin:
    model: examples/veros/model.py
    method: auto
    pulse: {parameter: heat_flux}
    stability: slowest_mode
    observables: [temperature]
    hold: {temperature: 0.05}
    parameters:
      kappa_v: {min: 2.5, max: 6}
      restoring: {min: 45, max: 120}
    iterations: 1
