import torch

torch.set_num_threads(1)  # the test workers already fill the cores
