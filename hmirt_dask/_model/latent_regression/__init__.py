"""The latent regression's statistics, which both samplers share. It knows neither Dask nor Zarr."""
