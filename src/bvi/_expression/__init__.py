"""Scalar expression graphs with sparse symbolic derivatives, and their evaluation."""
