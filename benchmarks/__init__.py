"""The monitor beside its peers, on loopback. Every load is bounded in time and stops by itself."""
