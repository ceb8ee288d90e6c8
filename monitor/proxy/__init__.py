"""Drive the engine from live traffic."""
