_target_: apnea_torch.training._dictionaries.learners.Mod
iterations: 30
