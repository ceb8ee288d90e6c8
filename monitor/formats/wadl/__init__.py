"""WADL with pre- and postconditions."""
