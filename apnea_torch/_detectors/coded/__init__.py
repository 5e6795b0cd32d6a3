"""Models that classify OMP codes: of a night's windows, or of labelled vectors."""
