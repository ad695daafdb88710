"""The `hmirt` program: the commands, in a process that is theirs alone."""

import gc

from hmirt_dask._cli import main

_PARTIAL_COLLECTIONS = 100
"""Between full garbage collections. Python's 10 walks the libraries many times as they load."""


def run() -> None:
    """Run the command line, without the garbage collections that would free next to nothing."""
    gc.set_threshold(*gc.get_threshold()[:2], _PARTIAL_COLLECTIONS)
    try:
        main()
    finally:
        gc.freeze()  # Or Python would walk every object several times as it exits.


if __name__ == "__main__":
    run()
