_target_: apnea_torch.training.Full
classes: 2
per_class: 250000
