"""Events, epoch flags and sleep stages: a file a format, and what they share."""
