"""The steps of filters that releases 1 to 3 saved as weights.

Such a file must give the same numbers for ever, so change no arithmetic here. Nothing in this
folder imports today's filters, networks, training or built-in models.
"""
