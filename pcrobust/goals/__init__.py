"""What a design must meet for every member, besides a low expected cost: one file for each goal.

`goal.Goal` says what the design loop needs of one. Nothing here is public yet.
"""
