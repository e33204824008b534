"""Experiments: does each flow lose what the model says, scenario by scenario?

`selection` chooses the scenarios and `runner` measures them. `results` and `percentiles` do the
arithmetic, and `demo` is a ready-made experiment.
"""
