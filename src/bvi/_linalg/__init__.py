"""Per-scenario sparse matrices, variable bounds and tests of matrix structure."""
