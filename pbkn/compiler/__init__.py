"""Turns a pure torch function into a program for one numba kernel. Knows nothing of filters.

`tracer` records the function as a `graph` of scalar operations, `derivative` adds its gradient,
`listing` lays it out in arrays, `program` schedules it,
and `machine` runs it on twenty `lanes` at once.
"""
