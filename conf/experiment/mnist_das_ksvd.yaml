# @package _global_
defaults:
  - base/das_ksvd
  - base/mnist
  - override /data: mnist

mode:
  rounds: 20

dictionary:
  atoms: 256  # the candidates of a round
