# What `snakemake --cores N` runs. docs/configuration.md lists every key.
results: results

studies:
  # Make the Atlantic overturning as slow to recover as the observations allow.
  amoc:
    model: five_box          # a built-in model, or the path of your own .py file
    method: auto             # the cheapest that suits the model
    preset: famous_a         # one of the model's named sets of values
    parameters:              # those that may change: here by a factor of ten either way
      gamma: {min: 0.058, max: 1}
      eta: {min: 6.6061, max: 660.61}
      K_N: {min: 0.5439, max: 54.39}
      K_S: {min: 0.188, max: 18.8}
      K_IP: {min: 8.9778, max: 897.78}
    hold:                    # means to keep, each within this much of where it starts
      q: 0.005               # the overturning, in Sv
      S_N: 0.1               # the five salinities, in psu
      S_T: 0.1
      S_S: 0.1
      S_IP: 0.1
      S_B: 0.1
    # Ramp the hosing H from 0 to 2, to -4 and back, at 5e-4 Sv a year, before and after.
    # The circulation has collapsed when q crosses 0.
    sweep: {parameter: H, turns: [2, -4, 0], rate: 5e-4, level: 0}
    # You could also say:
    # target: {timescale: 100}   # stop once recovery takes 100 years
    # goal: stabilize
    # starts: 4                  # search from several points

  # A model and its parameters are enough. This one uses the paper's own method.
  double_well:
    model: double_well
    parameters: [p1, p2, p3, p4]
    method: paper
    iterations: 6

costs:
  # How much longer must the paper's varied run be, as more parameters vary at once?
  double_well:
    model: double_well
    parameters: {p1: 0.05, p2: 0.05, p3: 0.05, p4: 0.05}   # the size of their variation
    baseline_steps: 6000
    baseline_repeats: 30
    increment: 1000
    repeats: 5
