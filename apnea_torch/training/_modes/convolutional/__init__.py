"""Training the convolutional detector."""
