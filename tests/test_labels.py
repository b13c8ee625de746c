import itertools

import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import maim_torch as mt
from maim_torch.plots import plot_anchors


@pytest.mark.parametrize("count", [16, 64])
def test_the_labels_of_close_anchors_do_not_overlap(count):
    region = mt.Region.grid()
    clump = torch.tensor([0, 1, 2, 67, 68, 69, 134, 135])
    ports = torch.cat([clump, clump + 2000, 200 + torch.randperm(1700)])[:count]
    figure = plot_anchors(region, mt.MAChannel(region)(mt.sample_paths()), ports)
    FigureCanvasAgg(figure).draw()
    labels = figure.axes[0].texts
    assert [label.get_text() for label in labels] == [str(index) for index in range(count)]
    # A text's box includes room for descenders, which digits do not have.
    boxes = [Text.get_window_extent(label).expanded(1, 0.75) for label in labels]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
