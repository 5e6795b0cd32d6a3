# Fit a convolutional model's counts to your own laboratory's scoring; see docs/ahi.md.
_target_: apnea_torch.training.Adapt
initial: null  # a run's model.safetensors; null is the built-in model
events_per_flag: 1.1
