"""Which kernel serves which model under which name."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Kernel, Optimiser, Sampler
from nbmf_zoo.models import Model, require_model

KernelClass = TypeVar("KernelClass", bound=type[Kernel])

_KERNELS: dict[tuple[Any, str], type[Kernel]] = {}


def register(model: Any, method: str) -> Callable[[KernelClass], KernelClass]:
    """Make the decorated `Sampler` or `Optimiser` the `method` of a model class or a function.

    A later registration replaces an earlier one, so a notebook cell can be run again. Subclasses
    of the model inherit the method unless they change its `prior` or `observation`; a method
    registered for `Model` itself serves every model.
    """
    if not (inspect.isfunction(model) or (inspect.isclass(model) and issubclass(model, Model))):
        raise TypeError(
            f"register takes a model class, such as BetaDir, or a function, not {model!r}."
        )

    def decorate(kernel: KernelClass) -> KernelClass:
        if not (inspect.isclass(kernel) and issubclass(kernel, Sampler | Optimiser)):
            raise TypeError("register decorates a subclass of Sampler or Optimiser.")
        if inspect.isabstract(kernel):
            lacking = " and ".join(sorted(kernel.__abstractmethods__))
            raise TypeError(f"{kernel.__name__} must define {lacking}.")
        _KERNELS[model, method] = kernel
        return kernel

    return decorate


def registered() -> dict[tuple[type[Model], str], type[Kernel]]:
    """Every registration, by model class and method."""
    return dict(_KERNELS)


def methods(model: Model | type[Model]) -> list[str]:
    """The methods that apply to a model or a model class, its default first."""
    if inspect.isclass(model):
        return sorted(_kernels_of(model), key=lambda method: method != model.default_method)
    kernels = _kernels_for(require_model(model))
    offered = [name for name, kind in kernels.items() if not kind.refuses(model)]
    return sorted(offered, key=lambda method: method != model.default_method)


def lookup(model: Model, method: str | None = None) -> type[Kernel]:
    """The kernel class of a model's method, or of its default one."""
    kernels = _kernels_for(require_model(model))
    method = model.default_method if method is None else method
    if method in kernels and (refusal := kernels[method].refuses(model)):
        raise ValueError(
            f"{refusal} Choose from: {', '.join(methods(model)) or 'a kernel of your own'}."
        )
    if method not in kernels:
        lacking = f"{model.traits.title} has no method {method!r}. {model.traits.differences}"
        raise ValueError(f"{lacking.strip()} Choose from: {', '.join(methods(model))}.")
    return kernels[method]


def bind(
    kind: type[Kernel],
    model: Model,
    X: Any,
    backend: str = "auto",
    fixed: Sites | None = None,
    **options: Any,
) -> Kernel:
    """A kernel of this class for this model and data."""
    if backend not in ("auto", *kind.backends):
        choices = ", ".join(map(repr, ("auto", *kind.backends)))
        raise ValueError(f"This method has no backend {backend!r}. Choose from: {choices}.")
    known = options_of(kind)
    for name in options.keys() - set(known):
        offered = f"Its options are: {', '.join(known)}." if known else "It has no options."
        raise TypeError(f"This method takes no argument {name!r}. {offered}")
    return kind(model, model.encode(X), fixed=fixed, backend=backend, **options)


def options_of(kind: type[Kernel]) -> list[str]:
    return [
        name
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in ("fixed", "backend")
    ]


def _kernels_for(model: Model) -> dict[str, type[Kernel]]:
    function = model.traits.function
    own = {method: kernel for (owner, method), kernel in _KERNELS.items() if owner is function}
    return _kernels_of(type(model)) | own


def _kernels_of(kind: type[Model]) -> dict[str, type[Kernel]]:
    kernels: dict[str, type[Kernel]] = {}
    for ancestor in kind.__mro__:
        # A hand-written kernel would silently fit the ancestor's model, not the changed one.
        if ancestor is Model or all(
            getattr(kind, part) is getattr(ancestor, part, None)
            for part in ("prior", "observation")
        ):
            for (owner, method), kernel in _KERNELS.items():
                if owner is ancestor and (kind.continuous or not kernel.needs_gradients):
                    kernels.setdefault(method, kernel)
    return kernels
