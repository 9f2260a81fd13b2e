"""Grids, their layers and tiles, the zarr store, and export to GIS formats."""
