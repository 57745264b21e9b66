"""What a fit remembers of how it was made, for its report."""

from collections.abc import Mapping

from nbmf_zoo.core.calls import Variable, as_code, assignment
from nbmf_zoo.data import origin_of

# These arguments of `fit` do not change its result.
_IMMATERIAL = ("progress", "checkpoint", "checkpoint_every")


def history_of(
    model: object, X: object, method: str | None, keywords: Mapping[str, object]
) -> dict[str, str]:
    """Return the data's origin, with code that goes on to repeat this call of `fit`."""
    origin = origin_of(X)
    reading = origin.get("code", "# X is the data that was fitted.")
    arguments = as_code(model, getattr(model, "__name__", "model")), Variable("X")
    given = {name: value for name, value in keywords.items() if name not in _IMMATERIAL}
    fitting = assignment("fit", "nz.fit", *arguments, *filter(None, [method]), **given)
    return origin | {"code": f"import nbmf_zoo as nz\n\n{reading}\n{fitting}"}
