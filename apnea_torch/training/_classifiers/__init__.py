"""Classifiers of sparse codes: a file each."""
