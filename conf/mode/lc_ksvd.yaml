_target_: apnea_torch.training.LcKsvd
consistency: 0.1
classification: 0.2
classes: 3
per_class: 250000
