_target_: apnea_torch.training.KullbackLeibler
bin_width: 0.5
smoothing: 0.5
