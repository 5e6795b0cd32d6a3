"""The convolutional detector, as far as scoring needs it."""
