"""The random tessellation process, which all the models are drawn from."""
