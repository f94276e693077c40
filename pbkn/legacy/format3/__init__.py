"""Release 3's steps and rigs, for its files that hold no compiled step."""
