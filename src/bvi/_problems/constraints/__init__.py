"""Linear, nonlinear and simple-set constraints, converted to one-sided rows."""
