"""Which channels of a model are coupled, and how to cut them out."""
