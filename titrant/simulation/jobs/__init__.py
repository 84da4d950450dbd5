"""One prepared run: its form, its execution, and what is said of its outcome."""
