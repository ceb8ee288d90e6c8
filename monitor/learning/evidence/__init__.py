"""What happened to each instance? `steps.py` has the answer's form, `histories.py` finds it, and `pool.py` keeps it."""
