"""The methods with other libraries: Dask, scikit-learn, PyTorch and matplotlib."""
