"""Certificates and their checker. Of this package, only `model` is imported here."""
