"""Reformulations of a standard form. Each one implements `reduction.Reduction`."""
