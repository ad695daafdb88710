"""INEP's Enem microdata, 2009 to 2025: into a cohort, or audited against the official scores.

files      finds and opens the candidate and item files
booklets   lines a candidate's 45 answers up with items
matching   finds the booklets whose codes differ between the two files
reader     streams the candidate file into scored sheets
selection  decides which booklets and candidates share a scale
importing  writes the cohort and its model, with each item's `item_facts`
audit      recomputes the official scores, by the rules in `official`
"""
