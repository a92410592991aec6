"""What a forest has learned: the features' importances, and a tree as rules."""
