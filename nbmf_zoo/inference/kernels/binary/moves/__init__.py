"""The compiled CPU moves that Beta-Dir's collapsed sampler makes between its sweeps.

A sweep moves one cell at a time, which leaves a chain for long in one mode. These moves change
whole rows, columns and components, and each leaves the posterior invariant. They share the arrays
that `schedule.sweeps_and_moves` describes.
"""
