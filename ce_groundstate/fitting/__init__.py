"""Cluster expansions as linear models: a cluster space, a training set, and a fit's parameters."""
