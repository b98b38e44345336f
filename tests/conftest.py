import os

import torch

# The tests' matrices are small, and several test processes share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
