"""The minimum of a polynomial over finitely many sites."""
