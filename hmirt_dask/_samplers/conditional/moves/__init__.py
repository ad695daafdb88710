"""One module a move: its update on the driver, its tuning, and its tasks on the shards."""
