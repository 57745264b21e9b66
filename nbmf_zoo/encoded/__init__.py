"""Data as compiled code takes it: dense, by non-zeros, or by observed cells."""
