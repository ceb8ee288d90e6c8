"""The admin port: metrics and health, for operators."""
