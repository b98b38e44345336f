"""One of two processes of a distributed fit, started by test_distributed.py."""

import json
import os
import sys
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist

from sparsegp import FSEG, SparseProjectionRegressor
from sparsegp._optim.stagewise import Stagewise
from tests.search.test_refinement import draw_detail
from tests.support import make_model
from tests.test_distributed import evaluate_curves, halves, sum_of_curves

dist.init_process_group("gloo", timeout=timedelta(seconds=120))
rank = dist.get_rank()
X, y = halves()[rank]
path = FSEG(make_model(X, y, rank=1), distributed=True).run()
gp = SparseProjectionRegressor(distributed=True).fit(X, y)
inputs, curves = sum_of_curves()
curves[7] += 100
weights = 1 + (inputs[rank::2, 5] > 0.5) * rank  # Only one process has any, or a gross error.
with_terms = SparseProjectionRegressor(distributed=True).fit(inputs[rank::2], curves[rank::2], weights)
assert with_terms.outliers_.tolist() == [3] * rank
unequal = slice(1100) if rank else slice(1100, None)  # Only one process has rows for small blocks.
refined = SparseProjectionRegressor(distributed=True).fit(*(own[unequal] for own in draw_detail(1400)))
result = {
    "shared": evaluate_curves(slice(100 * rank, 100 * rank + 100), 2, distributed=True),
    "refined": refined.projection_.tolist(),
    "terms": with_terms.candidates_.query("chosen")["terms"].item(),
    "curves": with_terms.projection_.tolist(),
    "losses": [point.loss for point in path],
    "projection": gp.projection_.tolist(),
    "n_rows": gp.n_rows_,
}
Path(sys.argv[1], f"{rank}.json").write_text(json.dumps(result))
if rank == 1:  # With status 0, so that it is not torchrun that stops the other.
    Stagewise.step = lambda search: os._exit(0)
FSEG(make_model(X, y, rank=1), distributed=True).run()
