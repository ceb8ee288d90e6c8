"""Talk to the service: where it is, connections to it, and probes."""
