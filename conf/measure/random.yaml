_target_: apnea_torch.training._measures.base.Random
