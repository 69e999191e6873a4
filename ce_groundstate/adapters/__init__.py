"""Readers of outside formats and libraries. Each one returns a `Model`."""
