"""Test a service: send it calls through a monitor, whose engine is the judge."""
