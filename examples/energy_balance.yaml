# snakemake --cores 2 --configfile examples/energy_balance.yaml
studies:
  energy_balance:
    model: examples/energy_balance.py
    method: auto
    observables: [temperature]
    parameters:
      A: {min: 190, max: 220}
      B: {min: 1.6, max: 2.6}
      D: {min: 0.4, max: 0.7}
      ice_albedo: {min: 0.5, max: 0.7}
    hold: {temperature: 0.05, ice: 0.005}
    iterations: 10
    sweep: {parameter: Q, turns: [290, 480], rate: 0.01}
