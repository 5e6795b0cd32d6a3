# @package _global_
# The thesis's normal, apnea and hypopnea (chapter 4): 64 rounds, 192 atoms, 500 tanh units.
defaults:
  - base/das_ksvd
