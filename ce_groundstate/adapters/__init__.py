"""Readers: from outside files and libraries to a `Model` or a structure."""
