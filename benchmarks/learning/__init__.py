"""Whether the learner solves easy problems, and what each of its mechanisms earns."""
