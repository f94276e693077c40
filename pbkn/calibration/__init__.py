"""Whether error bars can be trusted: scores, checks, conformal regions and lasting faults.

Nothing here knows a filter or imports torch, so any library's output can be checked.
"""
