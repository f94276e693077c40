"""What runs the files of format 2, and what those of format 1 share with them.

These files must give the same numbers for ever: change no arithmetic here, nor in what it imports.
"""
