"""Trains a learned selector with Lightning."""

from maim_torch.training.config import TrainConfig
from maim_torch.training.module import SelectorTraining
from maim_torch.training.run import train

__all__ = ["SelectorTraining", "TrainConfig", "train"]
