"""Growing and scoring the forests of many splits, without ever assembling one."""
