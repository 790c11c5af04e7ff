# python examples/synthetic_record.py      writes a synthetic stand-in for a large model's forced run
# snakemake --cores 2 --configfile examples/emulator.yaml
studies:
  # The emulator that follows the record best.
  best: &emulator
    model: five_box
    method: auto
    parameters:
      gamma: {min: 0.058, max: 1}
      eta: {min: 6.6061, max: 660.61}
      K_N: {min: 0.5439, max: 54.39}
      K_S: {min: 0.188, max: 18.8}
      K_IP: {min: 8.9778, max: 897.78}
    observations:
      - file: synthetic_record.csv
        columns: {q: amoc}
        forcing: {H: hosing}
        sampling: mean
    hold: {response(q): observed}
    threshold: {parameter: H, limit: 2}
    target: observed

  # The earliest and the latest threshold that the record allows.
  allowed:
    <<: *emulator
    target: null
    goal: range
