"""What analysts ask of a fit: comparisons, recommendations, rotations and telling columns."""
