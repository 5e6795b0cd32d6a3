_target_: apnea_torch.training.Svm
c: 1.0
gamma: null
per_class: 2500
