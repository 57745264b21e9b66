"""The algorithms: a folder for each family of models, and a file for each algorithm."""
