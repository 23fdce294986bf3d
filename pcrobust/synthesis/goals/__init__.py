"""What the design loop holds for every member, besides a low expected cost: one file for each.

`goal.DesignGoal` says what the loop needs of one.
"""
