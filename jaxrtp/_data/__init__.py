"""The rows of a fit, as every model takes them: checked, weighted, grouped and in folds."""
