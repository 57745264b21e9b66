"""The regressions that every model of counts shares: on the scores' prior, and on the rates.

Each is many small regressions side by side, one for each component or column. The variational
kernels give each a damped Newton step, and the samplers a Langevin step.
"""
