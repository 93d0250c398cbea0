"""The default method: a table of rules, the two methods that it picks from, and their wrappers."""
