_target_: apnea_torch.training.Dcaf
