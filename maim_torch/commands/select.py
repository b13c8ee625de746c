"""``maim select``: where to put the antenna on the channels of a file."""

import logging
from pathlib import Path

from maim_torch.bound import required_snr_db
from maim_torch.commands.configs import SelectConfig
from maim_torch.io import ChannelSet
from maim_torch.runs.setting import noise_power
from maim_torch.runs.tables import aligned_text, csv_text
from maim_torch.selectors import Selection, make_selector
from maim_torch.selectors.checkpoint import offers_learned

log = logging.getLogger("maim_torch")
_MOST_PLOTTED = 8


def run(config: SelectConfig, file: str) -> str:
    symbols, channels = config.make_symbols(), config.read(file)
    name = config.scheme
    if not name:
        can_learn = offers_learned(config.anchors, symbols, channels.h.shape[-1], config.checkpoint)
        name = "learned+refine" if can_learn else "scheme6+refine"
    given = {key: getattr(config, key) for key in ("checkpoint", "effort", "position_error")}
    options = {key: value for key, value in given.items() if value is not None}
    selector = make_selector(name, channels.region, config.anchors, symbols, **options)
    selection = selector(channels.h, noise_power(config.design_snr_db))
    reference = make_selector("scheme6", None, config.anchors, symbols)(channels.h)
    own, paper = (
        required_snr_db(each.channels, symbols).tolist() for each in (selection, reference)
    )
    rows = [
        {"channel": c, "own": a, "paper": b}
        for c, a, b in zip(channels.names, own, paper, strict=True)
    ]
    log.info(
        "Selected %d anchors with %s. Required Es/N0 in dB, for a union bound of 1e-3:\n%s",
        config.anchors,
        name,
        aligned_text(rows, {"channel": "channel", "own": name, "paper": "Scheme 6"}),
    )
    if config.plot:
        _plot(Path(config.plot), channels, selection, config)
    return _anchor_table(channels, selection)


def _anchor_table(channels: ChannelSet, selection: Selection) -> str:
    rows = []
    for name, ports in zip(channels.names, selection.ports, strict=True):
        region = channels.region
        places = region.positions[ports].tolist() if region else [(None, None)] * len(ports)
        for index, (port, (x, y)) in enumerate(
            zip(channels.ports[ports].tolist(), places, strict=True)
        ):
            rows.append({"channel": name, "index": index, "port": port, "x": x, "y": y})
    return csv_text(rows)


def _plot(path: Path, channels: ChannelSet, selection: Selection, config: SelectConfig) -> None:
    from maim_torch.plots import plot_selection, save_figure

    shown = slice(_MOST_PLOTTED)
    titles = [f"Channel {name}" for name in channels.names[shown]]
    figure = plot_selection(
        channels.region, channels.h[shown], selection.ports[shown], config.make_symbols(), titles
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)
    log.info("Drew %d of %d channel(s) in %s.", len(titles), len(channels.names), path)
