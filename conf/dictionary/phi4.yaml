_target_: apnea_torch.training.Dictionary
atoms: 512
sparsity: 64
by_class: true
per_class: 100000
