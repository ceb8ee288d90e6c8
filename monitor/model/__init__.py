"""Resources, machines, operations, requirements, and the conditions derived from them."""
