# conda env create --file envs/environment.yaml && conda activate tipcal && pip install --no-deps .
name: tipcal
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - cftime>=1.6.4
  - cloudpickle>=3.0
  - jinja2>=3.1
  - markupsafe>=2.1
  - matplotlib-base>=3.9
  - netcdf4>=1.7
  - numba>=0.62
  - numpy>=2.0
  - pandas>=2.2
  - psutil>=6
  - pydantic>=2.11
  - pygments>=2.15
  - pyyaml>=6.0
  - scipy>=1.15
  - snakemake-minimal>=9.27,<9.28
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.1
  - snakemake-executor-plugin-cluster-generic>=1.0
  - snakemake-executor-plugin-slurm>=2.8
