_target_: apnea_torch.training.Combined
alpha: 0.0  # weight of activation frequency
beta: 0.0  # weight of coefficient magnitude; representation error gets the rest
