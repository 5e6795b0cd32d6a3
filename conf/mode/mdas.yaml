_target_: apnea_torch.training.Mdas
atoms: 0.25  # a count, or a share of the dictionary
classes: 2
per_class: 250000
