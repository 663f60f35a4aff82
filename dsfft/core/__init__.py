"""Plain data that every other package shares: the problem, the goal, costs, results and errors."""
