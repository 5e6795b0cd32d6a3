"""Ways to train a model: a file a method."""
