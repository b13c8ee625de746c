"""What all commands share: settings, channels, the output folder, processes and tables.

``setting`` and ``config_file`` load PyTorch only when used, so ``--help`` is quick.
"""
