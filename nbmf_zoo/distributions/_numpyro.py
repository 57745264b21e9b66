"""Repairs NumPyro's modules if ArviZ 1.x was imported first. Importing this module does it.

ArviZ loads NumPyro lazily. If a subpackage is then the first thing to be imported, it is run twice,
and the second copy lacks its submodules as attributes. `numpyro.factor`, and so NUTS, would fail.
"""

import sys

import numpyro.distributions  # noqa: F401

for name, module in list(sys.modules.items()):
    parent, _, child = name.rpartition(".")
    if parent.startswith("numpyro.") and parent in sys.modules:
        vars(sys.modules[parent]).setdefault(child, module)
