"""The CPU sweeps of the collapsed sampler: for any data, for large data, for high ranks."""
