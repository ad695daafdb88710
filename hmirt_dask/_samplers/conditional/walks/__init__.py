"""The driver's random walks, on sums that the workers have reduced."""
