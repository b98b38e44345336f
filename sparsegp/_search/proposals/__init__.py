"""The proposals, in the order in which the loop tries them."""

from sparsegp._search.proposals.axes import screened_groups
from sparsegp._search.proposals.columns import one_column_fewer, one_column_more
from sparsegp._search.proposals.directions import leading_directions
from sparsegp._search.proposals.hidden import hidden_direction
from sparsegp._search.proposals.kernels import other_kernels
from sparsegp._search.proposals.ranks import other_ranks
from sparsegp._search.state import Proposal

LOCAL: list[Proposal] = [other_ranks, one_column_fewer, one_column_more]
"""Small changes to a model, which need only its objective."""
FIRST: list[Proposal] = [one_column_fewer, screened_groups, one_column_more]
"""These find the axis-aligned model, whose residuals calibrate the rule."""
STARTS: list[Proposal] = [screened_groups, leading_directions, hidden_direction]
"""New kinds of model, which are found from the rows themselves."""
FORMS: list[Proposal] = [other_kernels]
"""Changes of form, which are open only where the user has left the model to the search."""
