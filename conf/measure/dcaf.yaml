_target_: apnea_torch.training._measures.binary.Dcaf
