"""The registry, which records the kernel class behind each method of each model."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, TypeVar

from nbmf_zoo.core.devices import platform
from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Kernel, Optimiser, Sampler
from nbmf_zoo.inference.base.offers import Temperable
from nbmf_zoo.inference.base.tempering import tempered
from nbmf_zoo.models import Model, require_model

KernelClass = TypeVar("KernelClass", bound=type[Kernel])

# By model class or function, and method. `methods` lists one owner's methods in this order.
_KERNELS: dict[tuple[Any, str], type[Kernel]] = {}


def register(
    model: type[Model] | Callable[..., object], method: str
) -> Callable[[KernelClass], KernelClass]:
    """Return a decorator that makes a `Sampler` or `Optimiser` class a method of a model.

    A later registration replaces an earlier one, so a notebook cell can be run again. Subclasses of
    the model inherit the method unless they change its `prior` or `observation`. A method that is
    registered for `Model` itself serves every model.

    Args:
        model: A model class, or a NumPyro function.
        method: The name by which `fit` is to know the kernel.

    Raises:
        TypeError: If `model` is neither, or if the decorated class is not a sampler or an optimiser
            that defines all its abstract methods.

    Examples:
        A Metropolis sampler that proposes from the prior, for a model class of your own:

        >>> import nbmf_zoo as nz
        >>> import jax
        >>> class Mine(nz.models.BetaDir):
        ...     pass
        >>> @nz.inference.register(Mine, "from_prior")
        ... class FromPrior(nz.inference.Sampler):
        ...     def init(self, key, start):
        ...         return start
        ...
        ...     def step(self, key, state):
        ...         propose, accept = jax.random.split(key)
        ...         proposal = self.prior_draw(propose)
        ...         gain = self.log_likelihood(proposal) - self.log_likelihood(state)
        ...         taken = gain > -jax.random.exponential(accept)
        ...         return jax.lax.cond(taken, lambda: proposal, lambda: state)
        >>> "from_prior" in nz.methods(Mine(2)), "from_prior" in nz.methods(nz.models.BetaDir(2))
        (True, False)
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
        if hasattr(kernel, "short_run") and not hasattr(kernel, "start_from"):
            raise TypeError(f"{kernel.__name__} has short_run, and so must define start_from.")
        _KERNELS[model, method] = kernel
        return kernel

    return decorate


def registered() -> dict[tuple[type[Model], str], type[Kernel]]:
    """Return a copy of the registry: each kernel class, by its model and the name of its method.

    The model in a key is the class or function that was given to `register`. Use `methods` and
    `lookup` to include the methods that a model inherits.

    Examples:
        >>> import nbmf_zoo as nz
        >>> kernels = nz.inference.registered()
        >>> (nz.models.BetaDir, "vb") in kernels, (nz.models.Model, "nuts") in kernels
        (True, True)
    """
    return dict(_KERNELS)


def methods(model: Model | type[Model]) -> list[str]:
    """Return the names of the methods that apply to a model or a model class, its default first.

    An instance may have fewer than its class, since a kernel can refuse some of a model's settings.

    Examples:
        >>> import nbmf_zoo as nz
        >>> nz.methods(nz.models.SemiNMF(2))
        ['gibbs', 'map', 'nuts', 'svi']
    """
    if inspect.isclass(model):
        return sorted(_kernels_of(model), key=lambda method: method != model.default_method)
    kernels = _kernels_for(require_model(model))
    offered = [name for name, kind in kernels.items() if not kind.refuses(model)]
    return sorted(offered, key=lambda method: method != model.default_method)


def lookup(model: Model, method: str | None = None) -> type[Kernel]:
    """Return the kernel class of a model's method, or of its default method if none is named.

    Raises:
        ValueError: If the model has no such method, or the kernel refuses the model. The message
            lists the methods that apply.

    Examples:
        >>> import nbmf_zoo as nz
        >>> model = nz.models.BetaDir(2)
        >>> nz.inference.lookup(model) is nz.inference.lookup(model, "collapsed_gibbs")
        True
        >>> issubclass(nz.inference.lookup(model, "vb"), nz.inference.Optimiser)
        True
    """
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
    X: object,
    backend: str = "auto",
    fixed: Sites | None = None,
    **options: object,
) -> Kernel:
    """Return a kernel of the class `kind` for this model and the data `X`, encoded or not.

    The option `replicas` makes it a tempered one.

    Raises:
        ValueError: If the class does not have this backend, or the device cannot run it.
        TypeError: If the class does not take one of the `options`.
    """
    if backend not in ("auto", *kind.facts.backends):
        choices = ", ".join(map(repr, ("auto", *kind.facts.backends)))
        raise ValueError(f"This method has no backend {backend!r}. Choose from: {choices}.")
    if backend == "numba" and platform() != "cpu":
        raise ValueError(
            f"The backend 'numba' runs only on a CPU, and JAX computes on a {platform()}. Use "
            "backend='auto', or fit inside jax.default_device('cpu')."
        )
    known, replicas = options_of(kind), replicas_of(kind, options)
    if replicas is not None:
        del options["replicas"]
    for name in options.keys() - set(known):
        offered = f"Its options are: {', '.join(known)}." if known else "It has no options."
        raise TypeError(f"This method takes no argument {name!r}. {offered}")
    kernel: Any = kind(model, model.encode(X), fixed=fixed, backend=backend, **options)
    return tempered(kernel, replicas) if replicas and replicas > 1 else kernel


def replicas_of(kind: type[Kernel], options: Mapping[str, Any]) -> int | None:
    """Return the `replicas` among a method's options, or `None` if they ask for no tempering.

    Raises:
        TypeError: If the kernel class cannot be tempered.
    """
    if "replicas" not in options:
        return None
    if not issubclass(kind, Temperable):
        raise TypeError(
            "This method cannot be tempered, so it takes no argument 'replicas'. Tempering serves "
            "'collapsed_gibbs' for the binary models, and 'gibbs' for the count models and SemiNMF."
        )
    require_number("replicas", options["replicas"], Integral, 1)
    return int(options["replicas"])


def options_of(kind: type[Kernel]) -> list[str]:
    """Return the names of a method's own options, read from the signature of its kernel class."""
    return [
        name
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in ("fixed", "backend")
    ]


def _kernels_for(model: Model) -> dict[str, type[Kernel]]:
    """Return a model's kernels by method. Those of its function override those of its class."""
    function = model.traits.function
    own = {method: kernel for (owner, method), kernel in _KERNELS.items() if owner is function}
    return _kernels_of(type(model)) | own


def _kernels_of(kind: type[Model]) -> dict[str, type[Kernel]]:
    """Return a model class's kernels by method, each from the nearest ancestor that has one."""
    kernels: dict[str, type[Kernel]] = {}
    for ancestor in kind.__mro__:
        # A hand-written kernel would silently fit the ancestor's model, not the changed one.
        if ancestor is Model or all(
            getattr(kind, part) is getattr(ancestor, part, None)
            for part in ("prior", "observation")
        ):
            for (owner, method), kernel in _KERNELS.items():
                if owner is ancestor and (kind.continuous or not kernel.facts.needs_gradients):
                    kernels.setdefault(method, kernel)
    return kernels
