"""The conditions and outputs of a model, as differentiable functions of some of its constants."""
