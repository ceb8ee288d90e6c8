"""What always held? `draft.py` has the answer's form, and `inference.py` works it out.

Three principles decide what is written, and `support.py` has their numbers:

1. Only what the service refused is forbidden. What was never tried is unknown.
2. Only what held in enough varied examples is promised. With fewer, a transition is `tentative`.
3. What held in all but a few of many examples is a doubt. It becomes a comment, since the few may be bugs.
"""
