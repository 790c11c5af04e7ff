# gfortran -O2 -o examples/noisy_fortran/stommel examples/noisy_fortran/stommel.f90
# snakemake --cores 2 --configfile examples/noisy_fortran.yaml
studies:
  stommel:
    model: examples/noisy_fortran/model.py
    method: auto
    parameters:
      freshwater: {min: 0.5, max: 2}
      mixing: {min: 0.5, max: 2}
      advection: {min: 3, max: 12}
    iterations: 8
