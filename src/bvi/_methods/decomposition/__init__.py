"""The components that Benders and Dantzig-Wolfe decomposition share."""
