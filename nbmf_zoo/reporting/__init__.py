"""A fit as one web page."""
