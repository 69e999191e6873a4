"""Converging the two bounds."""
