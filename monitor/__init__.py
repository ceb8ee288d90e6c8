"""A sidecar proxy that checks what each call to a REST service did against a contract.

The public interface is the command line, the contract file, the metrics and the logs.
Every Python name in this package is internal.
"""

__version__ = "0.1.0"
