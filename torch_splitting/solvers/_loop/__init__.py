"""The one loop that drives every solver."""
