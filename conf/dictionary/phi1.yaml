_target_: apnea_torch.training._dictionaries.dictionary.Dictionary
atoms: 128
sparsity: 16
by_class: true
per_class: 100000
