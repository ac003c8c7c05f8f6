"""Analyses built on `solve`: best responses and multistart."""
