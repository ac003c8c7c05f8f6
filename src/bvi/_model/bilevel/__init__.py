"""`Model.optimize`: the optimization of constants over the equilibrium that they cause."""
