# conda env create -f environment.yml && conda activate epibayes
# This is the only way to sunode, which is not on PyPI.
name: epibayes
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pymc>=5.28,<7
  - nutpie>=0.16.8,<0.17
  - sunode>=0.6
  - numba>=0.62,<0.69
  - llvmlite>=0.45,<0.51
  - h5py>=3.11
  - python-calamine>=0.6.2
  - jupyterlab
  - pip
  - pip:
      - -e .[dask]
