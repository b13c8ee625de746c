from .channel_set import ChannelSet as ChannelSet
from .load import load_channels as load_channels
from .paths import paths_from_sionna as paths_from_sionna
