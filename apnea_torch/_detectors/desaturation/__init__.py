"""Dips in SpO2, the rules that count them, and the usual figures of oximetry."""
