"""Compiled array code. It knows nothing but arrays."""
