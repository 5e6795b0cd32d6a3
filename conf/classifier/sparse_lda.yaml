_target_: apnea_torch.training.SparseLda
l1: 0.005
l2: 0.01
iterations: 2000
