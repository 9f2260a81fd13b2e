"""Tables, specs, model files, zarr grids and plots."""
