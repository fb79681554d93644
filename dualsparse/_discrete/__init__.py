"""The discrete problem, with no mesh in sight. docs/method.md derives it, in these symbols."""
