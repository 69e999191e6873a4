"""The public `Model`, and how one is built from sites, clusters or another model."""
