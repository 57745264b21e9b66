"""Lets pickles of earlier releases find the classes whose modules have moved.

A pickle names the module of every class in it, private ones too. So when a module moves whose
classes a `Fit` or a `Factorizer` can hold, add its old name to `_MOVED`. The pickles in
`tests/saved/` check the table. `import nbmf_zoo` runs this module, so it imports nothing slow.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "nbmf_zoo."

# From an old module or folder to the present one, both without the package's name.
_MOVED = {
    "_online": "fitting.partial_fit",
    "distributions._bgar": "distributions.chains.bgar",
    "distributions._chain": "distributions.chains.base",
    "distributions._chains": "distributions.chains.gamma",
    "distributions._numbers": "core.fields",
    "inference._binary": "inference.kernels.binary",
    "inference._counts": "inference.kernels.counts",
    "inference._factors": "inference.kernels.factors",
    "inference._records": "inference.runs.records",
    "inference._stochastic": "inference.base.stochastic",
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
    "results._collective": "results._views",
    "results._convergence": "draws.convergence",
    "results._modes": "draws",
    "results._posterior": "draws.posterior",
}
# From a class that is gone to the one that stands for it, in the same module.
_REPLACED = {"_ViewFit": "Fit"}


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
        vars(module).update({old: vars(present).get(new) for old, new in _REPLACED.items()})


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
