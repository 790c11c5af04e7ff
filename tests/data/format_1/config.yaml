studies:
  paired: &study
    model: model.py
    parameters: {rate: {min: 0.01, max: 1}}
    iterations: 1
    fixed_run: {window: 100}
    check: {replicates: 4}
  paper:
    <<: *study
    method: paper
