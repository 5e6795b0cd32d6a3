_target_: apnea_torch.training._measures.binary.Jeffreys
bin_width: 0.5
smoothing: 0.5
