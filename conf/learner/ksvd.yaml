_target_: apnea_torch.training._dictionaries.learners.Ksvd
iterations: 30
update: approximate  # or exact
