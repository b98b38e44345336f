"""The proposals, in the order in which the loop tries them."""

from sparsegp._search.proposals.axes import screened_groups
from sparsegp._search.proposals.columns import fewer_columns, one_column_more
from sparsegp._search.proposals.curves import own_curves
from sparsegp._search.proposals.directions import leading_directions
from sparsegp._search.proposals.fast_curves import fast_curve
from sparsegp._search.proposals.hidden import hidden_direction
from sparsegp._search.proposals.kernels import other_kernels
from sparsegp._search.proposals.levels import other_levels
from sparsegp._search.proposals.linear import linear_direction, linear_trend, straightened, trend_beside
from sparsegp._search.proposals.ranks import other_ranks
from sparsegp._search.proposals.subsets import best_subsets
from sparsegp._search.state import Proposal

LOCAL: list[Proposal] = [other_ranks, fewer_columns, one_column_more]
"""Small changes to a model, which need only its objective."""
FIRST: list[Proposal] = [fewer_columns, other_levels, screened_groups, one_column_more]
"""These find the axis-aligned model, whose residuals calibrate the rule."""
WHOLE: list[Proposal] = [
    *LOCAL,
    other_levels,
    linear_trend,
    straightened,
    screened_groups,
    fast_curve,
    leading_directions,
    linear_direction,
    own_curves,
    trend_beside,
    hidden_direction,
    other_kernels,
]
"""The whole search. A proposal that the user's choices rule out yields nothing."""
FEW_ROWS: list[list[Proposal]] = [
    [fewer_columns, best_subsets, screened_groups, one_column_more],
    [*LOCAL, leading_directions],
]
"""The two stages of a surrogate's search, which has one kernel and must be quick."""
