"""moto on loopback, with one race of its own closed.

It hashes a part by reading a shared buffer without a lock. So a listing of the parts, which is what a probe is, can
give a part that is still being uploaded a wrong ETag, and the upload then cannot be completed.
"""

import sys
import threading

from moto.s3.models import FakeKey
from moto.server import main

unlocked_etag, lock = FakeKey.etag.fget, threading.RLock()


def etag(key):
    with lock:
        return unlocked_etag(key)


FakeKey.etag = property(etag)
main(["--host", "127.0.0.1", "--port", sys.argv[1]])
