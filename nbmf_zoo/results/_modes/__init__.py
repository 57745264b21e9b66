"""Comparing components between chains, searches and fits, and grouping chains into modes."""
