"""One module a move. Each updates a `State` in place, for all chains, within an `Iteration`."""
