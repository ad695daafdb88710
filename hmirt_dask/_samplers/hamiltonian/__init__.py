"""The marginal sampler for a class: Hamiltonian steps on the exact posterior, in plain NumPy.

With so few subjects the posterior is too wide for a surrogate, and a pass over them costs less than
a step on one. `likelihood.py` sums θ out on a grid, `prior.py` has the coordinates and their prior,
and `sampler.py` the steps and their tuning. All chains are worked on at once, as a leading axis.

A stored fit's attribute `steps` is `hamiltonian`.
"""
