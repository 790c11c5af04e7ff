# The experiments of Pals et al., at their full size:
#   snakemake --cores 2 --configfile examples/paper.yaml
# docs/explanation/method.md says where these settings depart from the printed text, and why.
results: results

studies:
  double_well:                       # section III A
    model: double_well
    method: paper
    safeguards: false
    parameters: [p1, p2, p3, p4]
    iterations: 18
    fixed_run: {steps: 1000, denoise: true}
    noise: {mode: joint, steps: 100, start: 1e-3, max: 10, max_variance: 1e-6}
    varied_run: {steps: 100}
    update: {rule: projection, max_change: 0.05}

  five_box:                          # section III B
    model: five_box
    preset: famous_a
    method: paper
    safeguards: false
    parameters:
      gamma: {min: 0, max: 1}
      eta: {min: 0}
      K_N: {min: 0}
      K_S: {min: 0}
      K_IP: {min: 0}
    hold: {q: 0.1}                   # without safeguards, the tolerance is only reported against
    iterations: 500
    equilibration: {steps: 1e5}
    fixed_run: {steps: 1e6, denoise: false, window: 1000}
    noise:
      mode: per_parameter
      every: 10
      steps: 1e5
      start: 1e-5
      max: 10
      max_fraction: 0.1
      max_variance: 0.01
      standard_errors: 200
    varied_run: {steps: 1e6}
    update:
      rule: penalised
      penalties: [1e12, 1e3, 1]
      length: 100
      metric: innovation
      max_fraction: 0.01
    check: {steps: 1e5}              # 10,000 years, as in the paper's time series
    sweep: {parameter: H, turns: [2, -4, 0], rate: 5e-4, level: 0}

costs:                               # section IV
  double_well:
    model: double_well
    parameters: {p1: 0.05, p2: 0.05, p3: 0.05, p4: 0.05}
    baseline_steps: 6000
    increment: 1000

  five_box:
    model: five_box
    parameters: {gamma: 0.020, eta: 5.243, K_N: 0.328, K_S: 0.082, K_IP: 2.621}
    baseline_steps: 1000
    max_length: 1e8

  five_box_tuned:                    # those amplitudes times 32, 1/32, 1/2, 2 and 1/8
    model: five_box
    parameters: {gamma: 0.64, eta: 0.16384375, K_N: 0.164, K_S: 0.164, K_IP: 0.327625}
    baseline_steps: 1000
    first_length: 6000
    increment: 1000
