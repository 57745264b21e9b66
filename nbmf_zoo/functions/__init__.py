"""Turns a user's NumPyro function into a model, and recognises the zoo's models among them.

Start at `build.adopt`. It wraps the function in a `model.FunctionModel`, asks `recognise` whether
the function is one of the zoo's models, and asks `conjugacy` whether its factors have Gibbs
updates.
"""
