"""The YAML contract file."""
