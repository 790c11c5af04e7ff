# gfortran -O2 -o examples/stirred/five_box examples/stirred/five_box.f90
# snakemake --cores 2 --configfile examples/stirred.yaml
studies:
  stirred:
    model: examples/stirred/model.py
    method: auto
    goal: range
    observables: [q]
    collapse: {q: {below: 0}}
    threshold: {parameter: H, limit: 1, within: 1000}
    hold: {q: 0.5, S_N: 0.1, S_T: 0.1, S_S: 0.1, S_IP: 0.1, S_B: 0.1}
    parameters:
      gamma: {min: 0.058, max: 1}
      eta: {min: 6.6061, max: 660.61}
      K_N: {min: 0.5439, max: 54.39}
      K_S: {min: 0.188, max: 18.8}
      K_IP: {min: 8.9778, max: 897.78}
