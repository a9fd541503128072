"""Hunt for untrue claims. docs/hunt.md gives the method, and says how a feature joins.

Only `subject.py` and `routes.py` use cbfjax. The plant, the geometry and the judge are NumPy.
"""
