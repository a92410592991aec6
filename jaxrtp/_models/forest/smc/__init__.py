"""The paper's sequential Monte Carlo sampler."""
