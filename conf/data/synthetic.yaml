_target_: apnea_torch._cohorts.synthetic.synthetic
nights: 60
hours: 7.0
seed: 0
oximeters: alike  # or varied in averaging time, period, resolution and flicker
