"""What held-out rows choose for any model, such as a temperature and residual quantiles."""
