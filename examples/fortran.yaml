# gfortran -O2 -o examples/fortran/stommel examples/fortran/stommel.f90
# snakemake --cores 2 --configfile examples/fortran.yaml
studies:
  stommel:
    model: examples/fortran/model.py
    method: auto
    parameters:
      freshwater: {min: 0.5, max: 2}
      mixing: {min: 0.5, max: 2}
      advection: {min: 3, max: 12}
    iterations: 8
