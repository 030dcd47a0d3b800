"""The methods that fit a linear model. `solve` chooses among them."""
