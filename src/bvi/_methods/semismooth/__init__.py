"""Newton's method on the Fischer-Burmeister function, for nonlinear problems of any kind."""
