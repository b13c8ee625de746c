"""What each ``maim`` command does with its settings. Each module has a ``Config`` and a ``run``."""
