"""Example conversations among several roles, any of which may be real or stubbed."""
