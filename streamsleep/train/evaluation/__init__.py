"""Agreement with the experts: scores, cross-validation, paired tests and their report."""
