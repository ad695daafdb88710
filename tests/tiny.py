"""The smallest exam with a hierarchy, guessing and a graded item, for tests that fit many times."""

MODEL = """
guessing = ["a*"]
[traits]
general = ["A", "B", "C"]
[items]
A = ["a*"]
B = ["b*"]
C = ["c*"]
"""
ITEMS = {f"{trait}{k}": 2 for trait in "abc" for k in range(4)} | {"c3": 4}
"""Each item's number of categories, as `simulate` takes them."""
