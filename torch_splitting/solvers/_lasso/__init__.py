"""The certificate of `lasso`, and its Newton steps."""
