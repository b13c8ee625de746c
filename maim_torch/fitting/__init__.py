"""Estimation of the channel between measured positions, by a fit, a posterior or interpolation."""

from maim_torch.fitting.paths import fit_paths, fit_sweep

__all__ = ["fit_paths", "fit_sweep"]
