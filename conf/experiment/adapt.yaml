# @package _global_
# Adapt to a few scored nights. Each is left out in turn, so none needs setting aside.
defaults:
  - override /mode: adapt

split:
  test: 0
  validation: 0

operating_point:
  rule: accuracy
