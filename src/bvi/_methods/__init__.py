"""The solution methods. Each takes a standard form and reports its iterates to a `SolveState`."""
