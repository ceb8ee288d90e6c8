"""HTTP/1.1 on a socket, for the listener and the upstream alike. llhttp parses; bytes are kept as they came."""
