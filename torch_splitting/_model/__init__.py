"""What a model is: its layers and its products, and how to run, copy and compare it."""
