"""``method="benders"``: the class of methods of Luna, Sagastizábal and Solodov (2019).

Equation numbers in this package are those of that paper.
"""
