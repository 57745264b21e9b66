"""Lets pickles of earlier releases find the classes whose modules have moved.

A pickle names the module of every class in it, private ones too. So when a module moves, add its
old name to `_MOVED`. The pickles in `tests/saved/` check the table.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "nbmf_zoo."

# From an old module or folder to the present one, both without the package's name.
_MOVED = {
    "_adopting": "fitting.resolve_model",
    "_fit": "fitting.call",
    "_online": "fitting.partial_fit",
    "_problem": "fitting.problem",
    "_report": "reporting.page",
    "data._sources": "data._open_stream",
    "distributions._bgar": "distributions.chains.bgar",
    "distributions._chain": "distributions.chains.base",
    "distributions._chains": "distributions.chains.gamma",
    "distributions._numbers": "core.fields",
    "inference._adapter": "inference.drivers.numpyro_mcmc",
    "inference._binary": "inference.kernels.binary",
    "inference._checkpoint": "inference.runs.checkpoint",
    "inference._collapsed": "inference.base.collapsed",
    "inference._conjugate": "inference.kernels.generic.gibbs_nuts",
    "inference._contract": "inference.base.contract",
    "inference._counts": "inference.kernels.counts",
    "inference._counts.mm": "inference.kernels.counts.posterior_mode",
    "inference._factors": "inference.kernels.factors",
    "inference._generic": "inference.kernels.generic",
    "inference._layout": "inference.parallel.mesh",
    "inference._optimise": "inference.drivers.optimising",
    "inference._over_rows": "inference.base.row_kernel",
    "inference._peers": "inference.parallel.processes",
    "inference._placement": "inference.parallel.placement",
    "inference._records": "inference.runs.records",
    "inference._registry": "inference.base.registry",
    "inference._runs": "inference.drivers.job",
    "inference._sample": "inference.drivers.sampling",
    "inference._semi_nmf": "inference.kernels.semi_nmf",
    "inference._split": "inference.parallel.split_rows",
    "inference._starts": "inference.runs.starts",
    "inference._stochastic": "inference.base.stochastic",
    "inference._stream": "inference.drivers.streaming",
    "inference._temporal": "inference.kernels.temporal",
    "models._adopt": "functions.build",
    "models._cells": "encoded.dense",
    "models._function": "functions.model",
    "models._normal_factors": "functions.conjugacy",
    "models._observed": "encoded.observed",
    "models._reading": "functions.reading",
    "models._recognition": "functions.recognise",
    "models._rows": "encoded.rows",
    "models._sparse": "encoded.sparse",
    "models._traces": "functions.traces",
}


class _OldModules:
    """An import hook that answers only for the old names, and only after Python's own finders."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if present := _present_name(name):
            return ModuleSpec(name, self, loader_state=present, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python, which makes an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        present = import_module(module.__spec__.loader_state)  # type: ignore[union-attr]
        vars(module).update({n: v for n, v in vars(present).items() if not n.startswith("__")})


def accept_old_module_names() -> None:
    """Make each old name importable. Nothing is imported until a pickle asks for one."""
    sys.meta_path.append(_OldModules())


def _present_name(name: str) -> str | None:
    """Return the full present name of a module that has moved, or `None` for any other name."""
    old = name.removeprefix(_PACKAGE)
    if old == name:
        return None
    folder, _, file = old.rpartition(".")
    if old in _MOVED:
        return _PACKAGE + _MOVED[old]
    return f"{_PACKAGE}{_MOVED[folder]}.{file}" if folder in _MOVED else None
