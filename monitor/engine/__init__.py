"""Judge an exchange. The engine asks for probes and is handed the time; it does no I/O of its own."""
