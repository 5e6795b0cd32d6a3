_target_: apnea_torch.training.Nocica
iterations: 30
noise: 0.2
learning_rate: 1.0
map_steps: 20
