_target_: apnea_torch.training.Mdas
atoms: 0.25  # a count, or a share of the dictionary (1 is one, 1.0 is all)
classes: 2
per_class: 250000
