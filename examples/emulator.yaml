# python examples/synthetic_record.py      writes a synthetic stand-in for a large model's output
# snakemake --cores 2 --configfile examples/emulator.yaml
studies:
  # The emulator that is most like the record.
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
        time: year
        columns: {S_N: north, S_T: tropics, q: amoc}
        sampling: mean
        detrend: linear
    observables: [S_N]
    hold: {q: observed, S_N: observed, S_T: observed}
    target: observed
    threshold: {parameter: H, limit: 2}

  # The earliest and the latest threshold that the record allows.
  allowed:
    <<: *emulator
    hold:
      q: observed
      S_N: observed
      S_T: observed
      autocorrelation(S_N): observed
      autocorrelation(S_T): observed
    target: null
    goal: range
