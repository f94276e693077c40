"""What every filter offers, of today or of an old file, and the loops that run one in torch.

Nothing here is part of any filter's arithmetic.
"""
