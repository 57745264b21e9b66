"""Turns a user's NumPyro function into a model, and recognises the zoo's models among them."""
