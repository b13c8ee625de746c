"""The settings of a benchmark and of its plots."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from maim_torch._utils.options import Options, option
from maim_torch.runs.options import Devices, Setting

DEFAULT_BASELINES = ["qam", "qam_best_mean", "qam_best_peak"]
# The settings that change no result, and those in which a run can grow within its folder.
WITHOUT_EFFECT = "devices", "num_nodes", "accelerator", "save_channels"
GROWING = (
    "schemes",
    "baselines",
    "snr_start",
    "snr_stop",
    "snr_step",
    "snr_db",
    "num_channels",
    "rates",
)
_MAX_POINTS = 1000


@dataclass(frozen=True, kw_only=True)
class BenchmarkConfig(Devices, Setting):
    """The settings of a benchmark: the link, the schemes, the SNR points and when to stop.

    Each field is a flag of ``maim benchmark``, whose ``--help`` describes it. The defaults are the
    paper's link with 12 paths, a correlation of 0.9 between neighboring ports, 16 anchors and QPSK.
    A wrong value raises ``ValueError``.
    """

    num_channels: int | None = option(
        None,
        "Number of channels; by default 100, or all of a file.",
        "COUNT",
        rule="count",
        group="channels",
    )
    snr_start: float = option(
        None, "Lowest Es/N0; by default 0, and -10 with a code.", "DB", rule="snr", group="link"
    )
    snr_stop: float = option(60.0, "Highest Es/N0.", "DB", rule="snr")
    snr_step: float = option(2.0, "Step of Es/N0.", "DB")
    snr_db: list[float] | None = option(
        None, "The Es/N0 points, instead of a range.", "DB", rule="snr"
    )
    position_error: list[float] = option(
        [0.0],
        "Standard deviation of the antenna's landing error on each axis. Several values, with "
        "one Es/N0, give BER against the error.",
        "METERS",
        rule="positive or zero",
    )
    pilots: float | None = option(
        None,
        "Pilot symbols per anchor behind the receiver's channel estimate; by default perfect.",
        "COUNT",
        rule="positive",
    )
    pilot_budget: float | None = option(
        None,
        "Pilot symbols of each link in all, which its anchors share evenly; instead of --pilots.",
        "COUNT",
        rule="positive",
    )
    probes: list[int] | None = option(
        None,
        "The transmitter knows only this many noisy probes. Several values give the gain against "
        "their number.",
        "P",
        rule="count",
    )
    probing: Literal["random", "adaptive"] = option(
        "random",
        "Fit paths to probes at random ports; or let a posterior choose each next probe, and "
        "design for the bound that it expects.",
    )
    probe_snr_db: float = option(20.0, "Mean SNR of a probe.", "DB", rule="snr")
    csi_correlation: float = option(
        1.0,
        "Schemes select on an old channel, whose path gains have this correlation with the "
        "present ones. /robust designs for it.",
        "RHO",
        rule="share",
    )
    rates: bool = option(False, "Also write each scheme's information rates against the Es/N0.")
    save_channels: bool = option(
        False, "Also write the run's channels to channels.npz, which load_channels reads."
    )
    schemes: list[str | dict[str, Any]] | None = option(
        None,
        "scheme1, scheme1/two_stage, scheme1/cluster, or a selector: scheme2 ... scheme6, coas, "
        "edas, gumbel, learned, fixed, or your own as module:factory. +refine, +continuous, "
        "+precode and /robust may follow a selector, in this order. With pilots, /err_var after "
        "any name tells its detector the estimates' error. By default Schemes 1 to 6, "
        "scheme6+refine, the learned ones, and fixed if the checkpoint is of that kind. Scheme 1, "
        "and /robust for a position error, need a single transmit antenna, and no dwell or "
        "subcarriers. Scheme 1 also refuses a limit on travel.",
        "NAME",
        group="schemes",
    )
    baselines: list[str] = option(
        DEFAULT_BASELINES,
        "The QAM baselines to add; each may end in /err_var. The default ones are joined by "
        "qam_fixed_port where fixed runs, and by qam_standing with several transmit antennas "
        "that move at every use of one carrier. qam_svd precodes those antennas.",
        "NAME",
    )
    reference: str | None = option(
        None,
        "The scheme or baseline of this run over which gains are taken; by default Scheme 6 with "
        "perfect knowledge.",
        "NAME",
    )
    required_ber: float = option(
        1e-3,
        "The BER at which the required, averaged and simulated Es/N0 are taken, and for which the "
        "schemes design.",
        "BER",
        rule="positive",
    )
    checkpoint: str | None = option(
        None, "A trained selector, for the schemes of its kind; by default a shipped one.", "FILE"
    )
    design_snr_db: float | None = option(
        None,
        "Es/N0 that optimizing selectors aim at, with a code for the highest bitwise rate; by "
        "default each channel's required SNR.",
        "DB",
        rule="snr",
    )
    estimator: Literal["count", "importance"] = option(
        "count",
        "Count errors, or sample them by importance: to a standard deviation of 1 percent at any "
        "BER, for every curve that has a bound.",
        group="stopping",
    )
    min_errors: int = option(
        200,
        "A counted point stops once it has this many bit errors, or with a dwell or "
        "subcarriers this many wrong blocks.",
        "COUNT",
        rule="count",
    )
    max_bits: float = option(
        4e6, "A point also stops after this many bits, over all channels.", "COUNT", rule="positive"
    )
    target_ber: float = option(
        None,
        "A curve stops after its first point below this: by default 2e-5, with importance 1e-12, "
        "and at most a fiftieth of --required-ber.",
        "BER",
        rule="positive or zero",
    )

    def __post_init__(self) -> None:
        from maim_torch._utils.checks import check_required_ber
        from maim_torch.baselines import BASELINES
        from maim_torch.signal import check_no_blocks

        if self.snr_start is None:
            object.__setattr__(self, "snr_start", 0.0 if self.code_rate is None else -10.0)
        if has_no_target := self.target_ber is None:
            object.__setattr__(
                self, "target_ber", 1e-12 if self.estimator == "importance" else 2e-5
            )
        super().__post_init__()
        if has_no_target and self.given("required_ber"):
            object.__setattr__(self, "target_ber", min(self.target_ber, self.required_ber / 50))
        check_required_ber(self.required_ber)
        if self.given("required_ber") and self.code_rate is not None:
            raise ValueError("required_ber is for an uncoded link, so it takes no code_rate")
        if self.pilots and self.pilot_budget:
            raise ValueError("pass pilots for each anchor or a pilot_budget for all, and not both")
        if not isinstance(self.reference, str | None):
            raise ValueError(f"reference must be a scheme's name, got {self.reference!r}")
        if not self.position_error or len({*self.position_error}) < len(self.position_error):
            raise ValueError(f"position_error must list distinct values, got {self.position_error}")
        if self.probes and len({*self.probes}) < len(self.probes):
            raise ValueError(f"probes must list distinct values, got {self.probes}")
        if not self.probes and self.probe_snr_db != BenchmarkConfig.probe_snr_db:
            raise ValueError("probe_snr_db has no effect without probes; pass --probes")
        if not self.probes and self.probing != "random":
            raise ValueError("probing has no effect without probes; pass --probes")
        if self.probes and self.num_subcarriers is not None:
            raise ValueError("probes cannot serve num_subcarriers, since their fit knows no delays")
        if self.estimator == "importance":
            check_no_blocks(self.make_signal(), "the estimator importance")
        if unknown := {name.removesuffix("/err_var") for name in self.baselines} - set(BASELINES):
            raise ValueError(
                f"baselines must be among {', '.join(BASELINES)}, got {min(unknown)!r}"
            )
        if len(self.snr_points()) > 1 and len(self.position_error) > 1:
            raise ValueError("several position errors need a single Es/N0; pass --snr-db")

    @property
    def has_pilots(self) -> bool:
        """Whether the receiver estimates the channel."""
        return bool(self.pilots or self.pilot_budget)

    def snr_points(self) -> list[float]:
        """Return the Es/N0 values to simulate, in dB and in rising order."""
        if self.snr_db:
            return sorted(set(map(float, self.snr_db)))
        if not self.snr_step > 0:
            raise ValueError(f"snr_step must be positive, got {self.snr_step}")
        count = math.floor((self.snr_stop - self.snr_start) / self.snr_step + 1e-9) + 1
        if not 1 <= count <= _MAX_POINTS:
            raise ValueError(
                f"snr_start, snr_stop and snr_step must give 1 to {_MAX_POINTS} points, got {count}"
            )
        return [round(float(self.snr_start + n * self.snr_step), 9) for n in range(count)]


@dataclass(frozen=True, kw_only=True)
class PlotConfig(Options):
    """The settings of ``maim plot``, which choose what a figure shows, and its words."""

    against: str | None = option(
        None,
        "Draw a series against this setting, in which the runs differ. Settings that change along "
        "with it follow after commas, as in anchors,order.",
        "KEY",
        group="view",
    )
    metric: Literal["gain_db", "required_snr_db", "averaged_snr_db", "simulated_snr_db"] | None = (
        option(
            None,
            "A series shows gain_db, required_snr_db, averaged_snr_db or simulated_snr_db. By "
            "default the first two, or the last for runs with pilots, position error or your own "
            "detector.",
            "COLUMN",
        )
    )
    axis: Literal["esn0", "ebn0"] = option(
        "esn0",
        "The SNR axis: energy per use, or per bit. That is a sent bit for the BER, and an "
        "information bit for the rates.",
    )
    schemes: list[str] | None = option(None, "The schemes to show; by default all.", "NAME")
    xlim: list[float] | None = option(None, "The two ends of the horizontal axis.", "LIMIT")
    ylim: list[float] | None = option(
        None, "The two ends of the BER axis, or of a series' single panel.", "LIMIT"
    )
    title: str | None = option(
        None, "The title; by default the settings that all curves share. It may be empty.", "TEXT"
    )
    labels: list[str] | None = option(
        None,
        "The legend's words, in order: one text for each of several runs that lie over each other, "
        "or else for each scheme. NAME=TEXT renames a single scheme or folder.",
        "TEXT",
    )
    out: str | None = option(
        None,
        "A .png, .pdf or .svg file for the figure. By default one run's figures go to its folder, "
        "and those of several to the working folder.",
        "FILE",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, ends in ("xlim", self.xlim), ("ylim", self.ylim):
            if ends is not None and not (
                len(ends) == 2 and -math.inf < ends[0] < ends[1] < math.inf
            ):
                raise ValueError(f"{name} must be a lower and a higher number, got {ends}")
        if self.metric and not self.against:
            raise ValueError("metric chooses what a series shows; pass --against too")
        if self.against is not None and not (isinstance(self.against, str) and self.against):
            raise ValueError(f"against must name a setting, got {self.against!r}")
        if self.against and self.axis != "esn0":
            raise ValueError("a series shows Es/N0, so it takes no other axis")
        if not isinstance(self.title, str | None):
            raise ValueError(f"title must be text, got {self.title!r}")
        if isinstance(self.labels, list):
            object.__setattr__(self, "labels", [str(label) for label in self.labels])
