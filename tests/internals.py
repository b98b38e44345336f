"""Candidates and samples that are put together by hand."""

from dataclasses import replace
from unittest import mock

import numpy as np
import torch

from sparsegp._data.target import Target
from sparsegp._inference.doubt import SelectionDoubt
from sparsegp._likelihoods import Gaussian
from sparsegp._model.candidate import Candidate
from sparsegp._posterior.process import Process, Stationary
from sparsegp._search.samples.table import TableSample
from sparsegp._search.space import Space
from sparsegp._search.table import Table


def make_gaussian(y, keys=None, noise=None, distributed=False):
    """Of y as it is, which a fit would standardise."""
    target = Target.of(torch.as_tensor(y), distributed=distributed)
    return Gaussian(target if keys is None else replace(target, keys=keys, known=noise.known))


PLAIN = make_gaussian(torch.zeros(0, dtype=torch.float64))


def make_candidate(columns, S, profile, axis_aligned, likelihood=PLAIN, **values):
    empty = Candidate.empty(profile, likelihood.blocks, likelihood.target.y).with_values(**values)
    S = torch.as_tensor(S, dtype=torch.float64)
    return empty.replace(columns=tuple(columns), S=S, axis_aligned=axis_aligned)


def make_process(profile, **values):
    named = Candidate.empty(profile, PLAIN.blocks, PLAIN.target.y).with_values(**values).parameters
    return Process([Stationary(profile, named["shape"], named["log_signal"].exp())], named)


def make_sample(X, likelihood, n_blocks=1):
    """Its blocks are runs of consecutive rows."""
    table = Table(torch.tensor(X), likelihood, Space(list(range(X.shape[1]))))
    return TableSample(table, list(torch.arange(len(X)).tensor_split(n_blocks)))


def without_selection_doubt():
    """Within it, a contrast is the fitted model's alone."""
    return mock.patch.object(SelectionDoubt, "measure", lambda *given: np.zeros((2, len(given[-1]))))
