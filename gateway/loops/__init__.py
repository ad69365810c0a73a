"""Features, rules and outputs: where each rule runs, and what came of it."""
