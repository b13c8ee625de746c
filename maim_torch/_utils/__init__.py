"""Tools that know nothing of the physics. ``options``, ``files`` and ``moved`` need no PyTorch."""

SPEED_OF_LIGHT = 299_792_458.0  # in meters per second
