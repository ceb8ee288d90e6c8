"""Judge recorded traffic with the proxy's own pipeline, in the recording's time and without a socket."""
