_target_: apnea_torch.training.Elm
expansion: 4  # hidden units for each input
c: 1.0
