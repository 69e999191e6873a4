"""From a crystal with partial occupancies to a model, and the counts that it asks for."""
