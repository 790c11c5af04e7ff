status: iteration_limit
reason: The limit of 1 iterations was reached.
parameters:
  rate: 0.09447331054820458
before:
  parameters:
    rate: 0.2
  eigenvalue: 0.8000000000000027
  eigenvalue_error: 1.9999999999999732e-06
  eigenvalue_interval:
  - 0.7999936350061114
  - 0.8000063647913347
  timescale: 4.481420117724618
  timescale_interval:
  - 4.481260336565983
  - 4.481579903921043
  mean:
    x: 1.0
  std:
    x: 0.0001666666666666617
after:
  parameters:
    rate: 0.09447331054820458
  eigenvalue: 0.9055266894518059
  eigenvalue_error: 9.447331054819408e-07
  eigenvalue_interval:
  - 0.9055236828415832
  - 0.9055296959663464
  timescale: 10.07673156287546
  timescale_interval:
  - 10.076394429736563
  - 10.077068706725097
  mean:
    x: 1.0
  std:
    x: 0.00023568824083825297
holds:
  x:
    wanted: 1.0
    tolerance: 0.00016666666666667108
    value: 1.0
    margin: 0.00016666666666667108
    met: true
on_bounds: {}
mattered:
- rate
influence:
  rate: 1.0
iterations: 1
model_steps: 2962
warnings: []
time_unit: '1'
format_version: 1
tipcal_version: 0.1.0
seed: 0
model_hash: 5f36b3c140121500
settings:
  model: model.py
  parameters:
    rate:
      min: 0.01
      max: 1.0
  iterations: 1
  fixed_run:
    window: 100
  check:
    replicates: 4
