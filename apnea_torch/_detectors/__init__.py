"""What a model file becomes, and the desaturation rules. Nothing here trains."""
