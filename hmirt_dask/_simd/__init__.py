"""A compiler of vector kernels on top of numba, with special functions. It knows no IRT."""

import threading

compiling = threading.Event()
"""Set while this process compiles a kernel. It is here so that to ask imports no numba."""
