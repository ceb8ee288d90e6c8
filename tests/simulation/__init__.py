"""The monitor's own inspection, store and deadline watcher against a simulated service, in virtual time."""
