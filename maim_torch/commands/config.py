"""The settings of ``maim select`` and ``maim design``. They load without PyTorch."""

from dataclasses import dataclass

from maim_torch._utils.options import option
from maim_torch.runs.options import Antennas, Channels, Modulation, Ports


@dataclass(frozen=True, kw_only=True)
class SelectConfig(Ports, Modulation):
    """The settings of ``maim select``: how to read the file, and how to choose the anchors."""

    scheme: str | None = option(
        None,
        "The selector; by default learned+refine, or learned alone for learned costs. "
        "+continuous after it moves the anchors off the grid, as --fit does by default, and "
        "+precode after that gives each a complex weight.",
        "NAME",
        group="selection",
    )
    fit: bool = option(
        False,
        "Fit paths to the measured values, and place the anchors anywhere in the measured area. "
        "Needs the true wavelength, from a flag or from the file.",
    )
    checkpoint: str | None = option(
        None, "The learned selector's file; by default a shipped one.", "FILE"
    )
    effort: int | None = option(
        None, "Number of searches of +refine; more find better anchors.", "COUNT"
    )
    position_error: float | None = option(
        None, "Standard deviation of the antenna's landing error on each axis.", "METERS"
    )
    design_snr_db: float | None = option(
        None,
        "Es/N0 to optimize for, with a code for the highest bitwise rate; by default each "
        "channel's required SNR.",
        "DB",
        rule="snr",
    )
    plot: str | None = option(
        None, "A .png or .pdf file for the anchors and the constellation.", "FILE"
    )

    def _grid_options(self) -> list[str]:
        # The correlation also sets the step of the grid on which a fit is searched.
        return self.given("half_width") if self.fit else super()._grid_options()


@dataclass(frozen=True, kw_only=True)
class DesignConfig(Channels, Antennas):
    """The settings of ``maim design``: the channels, the antennas, and the bits of one block."""

    num_channels: int | None = option(
        None, "Number of channels; by default 16, or all of a file.", "COUNT", rule="count"
    )
    bits: int | None = option(
        None,
        "Bits of one channel use, of all antennas together; required. With --dwell or "
        "--num-subcarriers, those of a whole block.",
        "B",
        group="link",
    )
    effort: int = option(
        1, "Number of searches for each candidate's anchors.", "COUNT", rule="count"
    )
