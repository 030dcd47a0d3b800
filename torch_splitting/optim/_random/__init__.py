"""What RSG and RSGF share."""
