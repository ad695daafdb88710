"""The Markov chain: its moves, their order and warm-up. It knows neither Dask nor Zarr."""
