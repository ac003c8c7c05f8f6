"""``method="dantzig-wolfe"``: Algorithm 1, for one VI or for each scenario of a subproblem."""
