"""``method="newton"``: the interior-point method, its step rules for games, and its recovery.

The decompositions also solve their masters and subproblems with it, through `inner_solves`.
"""
