"""Exact reformulations that replace expectations and nonsmooth terms by auxiliary variables."""
