"""What every part builds on. It imports nothing else of the library."""
