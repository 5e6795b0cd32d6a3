_target_: apnea_torch.training.Jeffreys
bin_width: 0.5
smoothing: 0.5
