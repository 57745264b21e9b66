"""The data sets that come as several matrices over the same samples."""

import pandas as pd

from nbmf_zoo.data import as_matrix
from nbmf_zoo.datasets._catalogue import Loaded, dataset
from nbmf_zoo.datasets._files import locate, r_object


@dataset("nutrimouse_genes")
def _nutrimouse_genes() -> Loaded:
    """40 mice × the expression of 120 genes in the liver (Martin et al. 2007)."""
    return _nutrimouse("gene")


@dataset("nutrimouse_lipids")
def _nutrimouse_lipids() -> Loaded:
    """The same 40 mice × the percentages of 21 fatty acids (Martin et al. 2007)."""
    return _nutrimouse("lipid")


@dataset("nutrimouse")
def _nutrimouse_both() -> Loaded:
    """`nutrimouse_genes` and `nutrimouse_lipids` side by side. `column_info` has the view."""
    views = {name: _nutrimouse(name) for name in ("gene", "lipid")}
    table = pd.concat({name: view.matrix.to_frame() for name, view in views.items()}, axis=1)
    names, columns = (table.columns.get_level_values(level) for level in (0, 1))
    return Loaded(as_matrix(table, columns=columns), views["gene"].row_facts, {"view": names})


@dataset("cll_drugs")
def _cll_drugs() -> Loaded:
    """200 leukaemia patients × the viability of their cells under 62 drugs at 5 doses.

    From Dietrich et al. (2018). 16 patients have no measurement.
    """
    return _cll("drugs")


@dataset("cll_mutations")
def _cll_mutations() -> Loaded:
    """The same 200 patients × 69 mutations and other genetic marks (Dietrich et al. 2018)."""
    return _cll("mutations")


def _nutrimouse(view: str) -> Loaded:
    found = r_object("views/nutrimouse.rda")
    table = found[view].rename(index=str, columns=str)
    return Loaded(as_matrix(table), {name: list(found[name]) for name in ("diet", "genotype")})


def _cll(view: str) -> Loaded:
    return Loaded(as_matrix(pd.read_csv(locate(f"views/cll_{view}.csv"), index_col=0).T))
