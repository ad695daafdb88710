"""The samplers `fast` and `paper`, whose Markov state includes every subject's traits.

`chains.py` lists their moves in order, and `move.py` says what a move sees. A move's module holds
its update on the driver, its tasks on the shards, and its kernels. None knows Dask or Zarr.

θ         A subject's traits on all levels. A child is λ times its parent, plus τ ε.
ε         The standardised residuals, with a N(0, I) prior, which the shards hold. θ = paths @ ε.
η         Under a latent regression, θ before it gets the subject's own mean and SD.
values    The items' slopes, cuts and c, in one vector.
pooled    The hyperparameters of the items' learnt priors.
u         The standard normals that a transport holds while it changes λ or the regression.
X, Z      The paper's latent response, and its indicator of a guess.
tile      `TILE` subjects, who are worked on together. A row is a float32 for each of them.
"""
