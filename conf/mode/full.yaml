_target_: apnea_torch.training._modes.full.Full
classes: 2
per_class: 250000
