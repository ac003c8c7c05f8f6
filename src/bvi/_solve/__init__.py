"""The function `solve`: method selection, starting points, checkpoints, logging and results."""
