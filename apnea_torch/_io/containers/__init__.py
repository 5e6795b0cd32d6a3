"""Binary formats that may hold a signal, labels or EEG. Knows nothing of which."""
