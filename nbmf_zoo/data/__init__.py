"""The labelled matrix that holds all data, and the functions that make, read and split one."""

# Names that are not in `__all__` are re-exported for the package's other folders, and not public.
from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, listed as listed, quoted as quoted
from nbmf_zoo.data._formats._tables.by_row import read_by_row as read_by_row
from nbmf_zoo.data._formats.arrays import checked as checked
from nbmf_zoo.data._formats.r_objects import r_objects as r_objects
from nbmf_zoo.data._holdout import folds as folds, holdout
from nbmf_zoo.data._labels import (
    find as find,
    group_numbers as group_numbers,
    in_column_order as in_column_order,
    is_unlabelled as is_unlabelled,
    labelled_table as labelled_table,
    match as match,
    of_other_types as of_other_types,
    one_for_each as one_for_each,
    places_in_order as places_in_order,
    require_groups as require_groups,
    respelled as respelled,
    select as select,
)
from nbmf_zoo.data._matrix import CELL_FACTS as CELL_FACTS, FACTS as FACTS, Cells as Cells, Matrix
from nbmf_zoo.data._memory import (
    require_memory as require_memory,
    require_room_for as require_room_for,
)
from nbmf_zoo.data._moments import ColumnMoments as ColumnMoments
from nbmf_zoo.data._open_stream import (
    is_on_disk as is_on_disk,
    stream,
    streamed_if_possible as streamed_if_possible,
)
from nbmf_zoo.data._origin import origin_of as origin_of, with_origin as with_origin
from nbmf_zoo.data._read import read
from nbmf_zoo.data._steps import as_times as as_times, following as following
from nbmf_zoo.data._stream import Scattered as Scattered, Stream
from nbmf_zoo.data._text import count_words
from nbmf_zoo.data._totals import (
    column_moments as column_moments,
    mean_fact as mean_fact,
    mean_power as mean_power,
    power_sum as power_sum,
    require_observed as require_observed,
)
from nbmf_zoo.data._views import (
    Views as Views,
    in_view as in_view,
    line_up as line_up,
    named_matrices as named_matrices,
)

__all__ = ["DataError", "Matrix", "Stream", "as_matrix", "count_words", "holdout", "read", "stream"]
