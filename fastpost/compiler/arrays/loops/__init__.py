"""Long Python loops, whose bodies are traced once for all of their turns.

docs/architecture.md says how. A loop that cannot be *rolled* in this way is written out.
"""
