# @package _global_
# The thesis's N/A/H settings (chapter 4).
defaults:
  - override /measure: combined
  - override /classifier: wide_mlp

mode:
  _target_: apnea_torch.training.DasKsvd
  rounds: 64
  drawn: 500  # signals of each class a round
  tau1: 0.5
  tau2: 0.1
  restarts: 1
  sparsity: 0.2  # in the final dictionary: a count, or a share of its atoms (1 is one, 1.0 is all)
  classes: 3
  per_class: 10000

dictionary:
  sparsity: 0.2
  by_class: false

learner:
  iterations: 50
