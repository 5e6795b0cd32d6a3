_target_: apnea_torch.training._measures.binary.JensenShannon
bin_width: 0.5
