"""Statistics of groups, with errors from the design, the answers and the items.

`passes` finds each group's distribution. On that rest its `statistics` and its results by `skills`.
"""
