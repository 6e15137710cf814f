"""The paper's examples, run as published and with our changes, and its claims judged."""
