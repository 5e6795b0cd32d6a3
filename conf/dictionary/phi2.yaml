_target_: apnea_torch.training.Dictionary
atoms: 256
sparsity: 32
by_class: true
per_class: 100000
