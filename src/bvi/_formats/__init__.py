"""Readers and writers of problem and result files: MPS, SMPS, AMPL and saved archives."""
