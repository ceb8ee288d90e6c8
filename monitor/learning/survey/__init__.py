"""What does the API consist of? `api.py` has the answer's form, and `surveyor.py` works it out."""
