"""Python runs this as a test's subprocess starts. See `exit_quickly` in tests/shortcuts.py."""

import atexit
import gc

gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
