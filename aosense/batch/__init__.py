"""Many stacks in one run: finding them, solving them side by side, and the table of results."""
