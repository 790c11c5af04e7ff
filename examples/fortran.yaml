# gfortran -O2 -o examples/fortran/five_box examples/fortran/five_box.f90
# snakemake --cores 2 --configfile examples/fortran.yaml
studies:
  fortran:
    model: examples/fortran/model.py
    method: auto
    pulse: {parameter: H}
    threshold: {parameter: H, limit: 1}
    hold: {q: 0.005}
    parameters:
      gamma: {min: 0.058, max: 1}
      eta: {min: 6.6061, max: 660.61}
      K_N: {min: 0.5439, max: 54.39}
      K_S: {min: 0.188, max: 18.8}
      K_IP: {min: 8.9778, max: 897.78}
