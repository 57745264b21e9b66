"""The way from a model and data to a `Fit`."""
