"""Differential item functioning: items that are harder for a group, at the same ability."""
