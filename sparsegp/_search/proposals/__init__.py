"""The proposals, in the order in which the loop tries them."""

from sparsegp._search.proposals.axes import add_screened_groups
from sparsegp._search.proposals.columns import add_column, drop_columns
from sparsegp._search.proposals.curves import add_curves
from sparsegp._search.proposals.directions import project_on_leading_directions
from sparsegp._search.proposals.fast_curves import add_fast_curve
from sparsegp._search.proposals.hidden import find_hidden_direction
from sparsegp._search.proposals.jumps import add_jump, move_jump
from sparsegp._search.proposals.kernels import change_kernel
from sparsegp._search.proposals.levels import change_levels
from sparsegp._search.proposals.linear import add_trend, grow_trend, merge_linear_axes, start_trend
from sparsegp._search.proposals.ranks import change_rank
from sparsegp._search.proposals.subsets import search_subsets
from sparsegp._search.state import Proposal

LOCAL: list[Proposal] = [change_rank, drop_columns, add_column]
"""Small changes to a model, which need only its objective."""
FIRST: list[Proposal] = [drop_columns, change_levels, add_screened_groups, add_column]
"""These find the axis-aligned model, whose residuals set the rule's dispersion."""
WHOLE: list[Proposal] = [
    *LOCAL,
    change_levels,
    start_trend,
    merge_linear_axes,
    add_screened_groups,
    add_fast_curve,
    add_jump,
    move_jump,
    project_on_leading_directions,
    add_curves,
    add_trend,
    grow_trend,
    find_hidden_direction,
    change_kernel,
]
"""The whole search. A proposal that the user's choices rule out yields nothing."""
FEW_ROWS: list[list[Proposal]] = [
    [drop_columns, search_subsets, add_screened_groups, add_column],
    [*LOCAL, project_on_leading_directions],
]
"""The two stages of a surrogate's search, which has one kernel and must be quick."""
