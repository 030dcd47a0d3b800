"""Finds the channels that must die together, and cuts out those that have."""
