"""A small hotel service with faults that can be switched on, and a story told through it."""
