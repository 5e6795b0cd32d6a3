_target_: apnea_torch.training.Mdcs
atoms: 0.25  # a count, or a share of the dictionary
sparsity: 0.1  # a count, or a share of those atoms
classes: 2
per_class: 250000
