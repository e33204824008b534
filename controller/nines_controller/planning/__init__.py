"""What a plan is made from, and keeping a good one in force."""
