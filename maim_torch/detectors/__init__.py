"""Received signals to bit LLRs and hard decisions."""

from maim_torch.detectors.base import Detector
from maim_torch.detectors.cluster import ClusterDetector
from maim_torch.detectors.ml import MLDetector
from maim_torch.detectors.two_stage import TwoStageDetector

__all__ = ["ClusterDetector", "Detector", "MLDetector", "TwoStageDetector"]
