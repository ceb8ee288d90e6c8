"""Traffic as data: keep it without its secrets, and read it back from a recording or a HAR file."""
