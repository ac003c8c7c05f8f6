"""Stochastic Nash games: the costs of the players and the risk-weighted operator."""
