defaults:
  - auto

devices: auto
