import torch

# The tests' matrices are small, and several test processes share the cores.
torch.set_num_threads(1)
