_target_: apnea_torch.training.JensenShannon
bin_width: 0.5
