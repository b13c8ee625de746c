"""What each ``maim`` command does with its settings. Each command's module has a ``run``."""
