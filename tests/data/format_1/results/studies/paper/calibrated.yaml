status: iteration_limit
reason: The limit of 1 iterations was reached.
parameters:
  rate: 0.10000000000015273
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
    rate: 0.10000000000015273
  eigenvalue: 0.8999999999998496
  eigenvalue_error: 1.0000000000015043e-06
  eigenvalue_interval:
  - 0.899996817502904
  - 0.9000031823955156
  timescale: 9.491221581014848
  timescale_interval:
  - 9.490903046935575
  - 9.491540125211682
  mean:
    x: 1.0
  std:
    x: 0.0002294157338703913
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
model_steps: 10817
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
  method: paper
  iterations: 1
  fixed_run:
    window: 100
  check:
    replicates: 4
