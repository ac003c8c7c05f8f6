"""The expressions of a model: symbolic arrays with labeled axes or a plain shape."""
