_target_: apnea_torch.training.Mod
iterations: 30
