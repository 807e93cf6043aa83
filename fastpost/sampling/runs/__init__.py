"""The four kinds of run that users call, their keywords, and pilots."""
