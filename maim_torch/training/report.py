"""The figures and tables of a finished training run."""

from pathlib import Path

from maim_torch.plots.curves import plot_training
from maim_torch.plots.figures import save_figure
from maim_torch.plots.maps import plot_anchors
from maim_torch.runs.files import write_atomically
from maim_torch.runs.tables import csv_text
from maim_torch.selectors.trainable import AnchorPlot
from maim_torch.training.module import SelectorTraining


def write_report(module: SelectorTraining, folder: Path, keep_files: bool = False) -> None:
    """The selector's own outputs and the training curve; with ``keep_files``, the missing ones."""
    for name, output in module.best.outputs(module.data).items():
        if keep_files and (folder / name).exists():
            continue
        if isinstance(output, AnchorPlot):
            save_figure(plot_anchors(*output), folder / name)
        else:
            write_atomically(folder / name, csv_text(output))
    if keep_files and (folder / "training.png").exists():
        return
    curve = plot_training(module.history)
    curve.axes[0].yaxis.label.set_text(f"Validation gain over {module.selector.reference} (dB)")
    save_figure(curve, folder / "training.png")
