"""The operators F and G: their public classes, validation and derivatives."""
