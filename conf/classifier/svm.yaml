_target_: apnea_torch.training._classifiers.svm.Svm
c: 1.0
gamma: null
per_class: 2500
