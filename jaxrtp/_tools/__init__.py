"""Layer 3: estimators, files and the command line."""
