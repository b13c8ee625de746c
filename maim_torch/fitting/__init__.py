"""Probes to paths, and how good that fit is."""

from maim_torch.fitting.paths import fit_paths, fit_sweep

__all__ = ["fit_paths", "fit_sweep"]
