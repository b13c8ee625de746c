"""Received signals to bit LLRs and hard decisions.

A :class:`Detector` checks a call, and its ``Search`` says which ports a use looks at. ``routes``
then picks one of two ``plans`` (``products`` on a CPU, ``direct`` everywhere else) and runs it
whole, in ``chunks``, or through the ``operators`` of a compiled graph.
"""

from maim_torch.detectors.base import Detector
from maim_torch.detectors.cluster import ClusterDetector
from maim_torch.detectors.ml import MLDetector
from maim_torch.detectors.two_stage import TwoStageDetector

__all__ = ["ClusterDetector", "Detector", "MLDetector", "TwoStageDetector"]
