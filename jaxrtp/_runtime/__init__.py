"""Compiling programs, keeping them, and running them on devices and threads."""
