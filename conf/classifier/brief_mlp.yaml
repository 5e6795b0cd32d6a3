# For mode=das_ksvd, which may fit it six times over.
defaults:
  - mlp

epochs: 10
