"""A stateful stand-in for a service. The engine decides what is legal, and a search makes each promise true."""
