# What `snakemake --cores N` runs. docs/reference/configuration.md lists every key.
results: results

studies:
  # At how much fresh water does the Atlantic overturning tip, for all that is observed?
  amoc_range: &amoc
    model: five_box          # a built-in model, or the path of your own .py file
    preset: famous_a         # one of the model's named sets of values
    method: auto             # the cheapest that suits the model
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
    threshold: {parameter: H, limit: 2}    # follow the hosing H from its own value up to 2 Sv
    goal: range              # the earliest threshold, and the latest
    # You could also say:
    # starts: 4              # search from several points

  # The paper's question: make the same overturning as slow to recover as it can be.
  amoc:
    <<: *amoc
    goal: destabilize
    # Also ramp H from 0 to 2, to -4 and back, at 5e-4 Sv a year, and see where q crosses 0.
    sweep: {parameter: H, turns: [2, -4, 0], rate: 5e-4, level: 0}
    # target: {timescale: 100}   # stop at an autocorrelation time of 100 years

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
