"""SpO2 from a recording: a file a format, and what they share."""
