_target_: apnea_torch.training.Dictionary
atoms: 128
sparsity: 16
by_class: true
per_class: 100000
