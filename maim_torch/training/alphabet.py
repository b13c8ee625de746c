"""The Lightning module that trains an alphabet through the selector."""

import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from maim_torch._utils.options import option
from maim_torch.modulation import psk, qam
from maim_torch.plots.maps import plot_alphabet
from maim_torch.runs.config import config_text
from maim_torch.runs.options import Setting
from maim_torch.runs.source import stream
from maim_torch.selectors import Selector, make_selector
from maim_torch.selectors.objectives import BOUND, objective_for
from maim_torch.training.base import Training, is_clear_gain
from maim_torch.training.config import TrainConfig

JUDGE = "scheme6+refine"
SEEN_CHANNELS = (
    "The alphabet was trained on the file that benchmark.yaml names, so pass --channels with "
    "another file for a fair figure."
)
_STEP_SELECTOR = "learned"  # nearly as good as the judge, and several times as fast
_DISTURBANCE = 0.03  # the gradient keeps a start's symmetries, so they must be broken
_STEP_SAMPLES = 2**10
_BELOW_DB = (1.0, 4.5)  # where a step lowers the bound for a code, below the coded SNR
_FEW_CHANNELS = 8  # fewer tell little of their standard error


class AlphabetTraining(Training):
    r"""The Lightning module that trains the symbols for the link that ``config`` describes.

    A step selects the anchors :math:`A_k` on K new channels for the present alphabet, holds them
    fixed, and lowers their mean ``required_snr_db`` by Adam on the symbols:

    .. math::
        \min_s \frac{1}{K} \sum_{k=1}^{K} \mathrm{SNR_{dB}}(A_k(s), s)
        \quad \text{subject to} \quad \frac{1}{M} \sum_{m=1}^{M} |s_m|^2 = 1

    That is the SNR of the union bound, or with a ``code_rate`` that of the bitwise rate. It has
    many local minima, so QAM, PSK and any ``config.symbols`` are trained side by side.

    Validation selects with ``scheme6+refine``, and takes the gain over the best of these starts.
    That start remains ``best`` until a trained alphabet beats it by two standard errors. Give the
    ``Trainer`` ``max_steps=config.steps``.
    """

    def __init__(self, config: TrainConfig) -> None:
        if not config.learn_alphabet:
            raise ValueError("AlphabetTraining needs a configuration with learn_alphabet=True")
        super().__init__(config)
        own = config.make_symbols()
        self.starts = {"qam": qam(len(own), dtype=own.dtype)}
        if len(own) > 4:  # up to there, PSK is QAM turned
            self.starts["psk"] = psk(len(own), dtype=own.dtype)
        if config.symbols is not None:
            self.starts["own"] = own
        h = self.data.validation
        pairs = torch.view_as_real(torch.stack([*self.starts.values()]).to(h))
        noise = torch.randn(pairs.shape, generator=stream(config.seed, "weights"))
        self.pairs = nn.Parameter(pairs + _DISTURBANCE * noise)  # [starts, M, 2]
        self.reference = ""  # the best start, and its required SNR on each validation channel
        self.reference_snr_db = torch.empty(0)
        self.best_weights = {}
        self._selector(JUDGE, own.to(h)).normalize(h, None)  # a mistake must claim no folder
        if len(h) < _FEW_CHANNELS:
            logging.getLogger("maim_torch").warning(
                "Warning: with only %d validation channel(s), a small gain may be chance, and the "
                "alphabet may be no better than QAM or PSK on other channels.",
                len(h),
            )

    @property
    def best(self) -> Tensor:
        """The symbols ``[M]`` that validated best, at unit mean energy and in label order."""
        return self.best_weights["symbols"].to(self.data.validation, copy=True)

    @property
    def reference_name(self) -> str:
        if self.reference == "own":
            return "your symbols"
        return f"{self.pairs.shape[1]}-{self.reference.upper()}"

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.pairs], "lr": self.config.learning_rate}]

    def training_step(self, h: Tensor, batch_index: int) -> Tensor:
        snr_db = torch.stack([self._step_snr_db(h, each) for each in _at_unit_energy(self.pairs)])
        loss = snr_db[snr_db.isfinite()].sum() / snr_db.numel()
        self.losses.append(loss.detach())
        return loss

    def _step_snr_db(self, h: Tensor, symbols: Tensor) -> Tensor:
        """Return a quick estimate ``[K]`` of :meth:`_judged_snr_db`, with gradients."""
        selector = self._selector(_STEP_SELECTOR, symbols.detach())
        signal = self.config.signal_of(symbols)
        goal = objective_for(code_rate=self.config.code_rate)
        snr_db = partial(goal.rough(_STEP_SAMPLES).required_snr_db, signal=signal)
        first = snr_db(selector(h).channels)
        if goal == BOUND:
            return first
        # A selector with a code_rate would run seven times, and compare on many more samples.
        no = torch.pow(10, -first.detach().nan_to_num(posinf=0) / 10)
        designs = torch.stack([selector(h, no * 10 ** (each / 10)).channels for each in _BELOW_DB])
        return snr_db(designs).amin(0).minimum(first)

    def _judged_snr_db(self, symbols: Tensor) -> Tensor:
        """Return the required SNR ``[K]`` of ``symbols`` on each validation channel."""
        h, rate = self.data.validation.to(self.device), self.config.code_rate
        selector = self._selector(JUDGE, symbols.to(h), rate)
        return (
            objective_for(code_rate=rate)
            .required_snr_db(selector(h).channels, selector.signal)
            .cpu()
        )

    def _selector(self, name: str, symbols: Tensor, code_rate: float | None = None) -> Selector:
        link = self.data.region, self.config.anchors, self.config.signal_of(symbols)
        selector = make_selector(name, *link, code_rate=code_rate, **self.config.limits())
        return selector.to(symbols.device)

    def validate(self) -> None:
        if self.history:
            alphabets = list(_at_unit_energy(self.pairs.detach().cpu().double()))
        else:
            alphabets = list(self.starts.values())
        snr_db = torch.stack([self._judged_snr_db(each) for each in alphabets])
        place = int(snr_db.mean(1).argmin())
        if not self.history:
            if not snr_db[place].isfinite().all():
                raise ValueError(
                    "on a validation channel, no SNR is enough for QAM or PSK, since joint points "
                    "coincide; leave out such channels, or use fewer anchors"
                )
            self.reference, self.reference_snr_db = list(self.starts)[place], snr_db[place].clone()
        gains = self.reference_snr_db - snr_db
        gain_db = float(gains[place].mean())
        if not self.history or (gain_db > self.best_gain_db and is_clear_gain(gains[place])):
            self.best_gain_db, self.best_weights = gain_db, {"symbols": alphabets[place].clone()}
        each = zip(self.starts, gains.mean(1).tolist(), strict=True)
        columns = {f"from_{name}_db": gain for name, gain in each}
        self.record("gain_db", gain_db, **columns, loss_db=self.mean_loss())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["reference"] = self.reference, self.reference_snr_db

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.reference, self.reference_snr_db = checkpoint["reference"]

    def results(self) -> dict[str, bytes]:
        symbols = self.best_weights["symbols"].tolist()
        setting = {key: getattr(self.config, key) for key in Setting.__dataclass_fields__}
        setting |= {"order": len(symbols), "symbols": symbols}
        remark = f"# {SEEN_CHANNELS}\n" if self.config.channels else ""
        text = remark + config_text("benchmark", _Benchmark(**setting))
        return {"benchmark.yaml": text.encode()}

    def report(self) -> dict[str, str | Figure]:
        title = f"Gain over {self.reference_name}: {self.best_gain_db:.2f} dB"
        title += f"; peak power: {peak_power_db(self.best):.2f} dB"
        return {"alphabet.png": plot_alphabet(self.best, title)}


@dataclass(frozen=True, kw_only=True)
class _Benchmark(Setting):
    """The settings of ``maim benchmark`` that a trained alphabet decides."""

    schemes: list[str] = option(["scheme6", JUDGE], "The schemes to compare.")


def peak_power_db(symbols: Tensor) -> float:
    """Return the power of the strongest symbol over the mean power, in dB."""
    power = symbols.abs().square()
    return max(0.0, 10 * math.log10(power.max() / power.mean()))


def _at_unit_energy(pairs: Tensor) -> Tensor:
    """Turn real pairs ``[..., M, 2]`` into alphabets ``[..., M]`` of unit mean energy."""
    energy = pairs.square().sum(-1, keepdim=True).mean(-2, keepdim=True)
    return torch.view_as_complex(pairs * energy.rsqrt())
