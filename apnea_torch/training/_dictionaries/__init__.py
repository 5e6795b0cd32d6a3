"""Learning dictionaries from labelled signals."""
