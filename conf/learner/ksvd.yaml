_target_: apnea_torch.training.Ksvd
iterations: 30
update: approximate  # or exact
