# Seeded studies of every method, question and kind of model, for `benchmarks/release.py`.
# The records are synthetic: they are runs of lake.py at a flushing of 0.4, with noise.
studies:
  paired: &lake
    model: lake.py
    method: paired
    parameters: {inflow: {min: 0.02, max: 0.3}, flushing: {min: 0.35, max: 0.7}}
    hold: {P: 0.02}
    iterations: 4
    sweep: {parameter: runoff, turns: [0.3, -0.6], rate: 1e-4}
  paper:
    model: double_well
    parameters: [p1, p2, p3, p4]
    method: paper
    iterations: 2
  bifurcation_range: &range
    <<: *lake
    method: auto
    goal: range
    iterations: 25
    sweep: null
    threshold: {parameter: runoff, limit: 1}
  five_box_range:
    model: five_box
    method: direct
    goal: range
    parameters: {gamma: {min: 0.058, max: 1}, eta: {min: 6.6, max: 660}, K_N: {min: 0.54, max: 54}}
    hold: {q: 0.5}
    threshold: {parameter: H, limit: 2}
  threshold_target:
    <<: *range
    goal: earliest
    target: {threshold: 0.07}
  sudden_range:
    <<: *range
    threshold: {parameter: runoff, limit: 1, within: 30}
    collapse: {P: {above: 1}}
  scenario_range: &scenario
    <<: *range
    threshold: null
    scenario: {parameter: runoff, file: pathway.csv}
    collapse: {P: {above: 1}}
  overshoot:
    <<: *scenario
    goal: earliest
    scenario: {parameter: runoff, times: [0, 5, 10, 60], values: [0, 0.11, 0, 0]}
    threshold: {parameter: runoff, limit: 1, within: 30}
  noisy_ensemble:
    <<: *range
    method: ensemble
    iterations: 3
    threshold: {parameter: runoff, limit: 1, within: 100}
    collapse: {P: {above: 1}}
  noisy_scenario:
    model: lake.py
    method: ensemble
    scenario: {parameter: runoff, file: pathway.csv}
    collapse: {P: {above: 1}}
  never_at_rest:
    model: cycle.py
    method: auto
    goal: latest
    iterations: 3
    parameters: {a: {min: 0.1, max: 10}}
    observables: [x]
    hold: {x: 0.2}
    collapse: {x: {above: 1}}
    threshold: {parameter: H, limit: 3}
  observed:
    <<: *lake
    method: direct
    sweep: null
    hold: {}
    target: observed
    observations: {file: record.csv, columns: [P]}
  forced_record:
    <<: *scenario
    hold: null
    observations:
      file: response.csv
      columns: [P]
      forcing: {runoff: {times: [0, 30, 31, 60, 61, 120], values: [0, 0, 0.03, 0.03, 0, 0]}}
  infeasible:
    <<: *range
    hold: {P: {value: 0.01, tolerance: 0.001}}
  as_given:
    model: uncompiled.py
    threshold: {parameter: H, limit: 1}
  pulse: &program
    model: program.py
    method: pulse
    pulse: {parameter: H}
    parameters: {speed: {min: 0.02, max: 0.2}}
    iterations: 2
    threshold: {parameter: H, limit: 1}
  program_sweep: &sweep
    model: program.py
    pulse: {parameter: H}
    sweep: {parameter: H, turns: [0.6, -0.6], rate: 5e-4, level: 0}
  forced_program_sweep:
    <<: *sweep
    model: forced_program.py
  staircase: &staircase
    model: program.py
    scenario: {parameter: H, times: [1850, 2350], values: [0, 0.8]}
    collapse: {x: {below: 0}}
  program_scenario_range:
    <<: *staircase
    model: forced_program.py
    method: auto
    goal: range
    iterations: 4
    parameters: {depth: {min: 0.5, max: 2}, speed: {min: 0.02, max: 0.2}}
    hold: {x: 0.1}
  without_restarts:
    model: replayed_program.py
    threshold: {parameter: H, limit: 1, within: 200}
    collapse: {x: {below: 0}}

costs:
  double_well:
    model: double_well
    parameters: {p1: 0.05, p2: 0.05, p3: 0.05}
    baseline_repeats: 10
    repeats: 3
