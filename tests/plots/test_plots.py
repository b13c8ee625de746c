import itertools

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import maim_torch as mt
from maim_torch.plots import plot_anchors, plot_constellation, plot_selection
from maim_torch.plots.curves import XAxis, plot_ber
from tests import reference


@pytest.mark.slow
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


def test_the_map_shows_the_norm_of_each_port_and_the_anchors_at_their_positions():
    xs, ys = torch.tensor([0.0, 1, 2]), torch.tensor([5.0, 7])
    positions = torch.cartesian_prod(xs, ys)[torch.randperm(6)]
    h = (positions[:, :1] + 10 * positions[:, 1:]) * torch.tensor([0.6, 0.8j])
    ports = torch.tensor([4, 1])
    axes = plot_anchors(mt.Region(positions, 0.3), h, ports).axes[0]
    image, anchors = axes.collections
    np.testing.assert_allclose(image.get_array(), xs + 10 * ys[:, None], rtol=1e-6)
    np.testing.assert_allclose(anchors.get_offsets(), positions[ports])
    np.testing.assert_allclose([label.xy for label in axes.texts], positions[ports])


def test_the_constellation_labels_each_point_with_index_bits_and_then_symbol_bits():
    channels, symbols = torch.tensor([[2 + 1j, 9], [3j, 9]]), torch.tensor([1, -1 + 0j])
    axes = plot_constellation(channels, symbols).axes[0]
    expected = {"00": (2, 1), "01": (-2, -1), "10": (0, 3), "11": (0, -3)}
    assert {label.get_text(): label.xy for label in axes.texts} == expected
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), list(expected.values()))


def test_a_ber_curve_has_the_bound_the_estimates_and_an_upper_limit_without_errors():
    keys = "x", "snr_db", "bound", "ber", "ber_low", "ber_high"
    rows = [(0, 3, 0.3, 0.1, 0.05, 0.2), (5, 8, 1e-6, 0, 0, 1e-4)]
    points = [dict(zip(keys, row, strict=True), scheme="scheme6") for row in rows]
    axes = plot_ber(points, "", 1e-7, XAxis("Eb/N0")).axes[0]
    bound, markers = (line.get_xydata().tolist() for line in axes.lines)
    assert (bound, markers) == ([[0, 0.3], [5, 1e-6]], [[0, 0.1], [5, 1e-4]])
    assert [bar.tolist() for bar in axes.collections[0].get_segments()] == [[[0, 0.05], [0, 0.2]]]
    assert [arrow.xy for arrow in axes.texts] == [(5, 1e-4)]


def test_each_antenna_has_its_own_marker_and_counts_its_anchors_from_zero():
    region, ports = mt.Region.line(1.0, 11), torch.tensor([3, 0, 7, 10])
    h, signal = torch.arange(11.0).unsqueeze(-1) + 0j, mt.Signal(mt.qam(2), num_transmitters=2)
    axes = plot_selection(region, h[None], ports[None], signal, [""], antenna_gap=0.4).axes[0]
    first, second = axes.collections
    np.testing.assert_allclose(first.get_offsets(), [[-0.4, 3], [-1, 0]])
    np.testing.assert_allclose(second.get_offsets(), [[0.4, 7], [1, 10]])
    assert len(first.get_paths()[0]) != len(second.get_paths()[0])
    assert [each.get_text() for each in axes.get_legend().texts] == ["antenna 0", "antenna 1"]
    assert [label.get_text() for label in axes.texts] == ["0", "1", "0", "1"]
    assert [line.get_xdata()[0] for line in axes.lines[:2]] == pytest.approx([-0.2, 0.2])
    assert plot_anchors(None, h, ports, num_transmitters=2).axes[0].lines[0].get_xdata()[0] == 5.5
    with pytest.raises(ValueError, match="equally many"):
        plot_anchors(region, h, ports, num_transmitters=3)


def test_the_constellation_of_several_antennas_is_the_written_out_sum():
    channels, symbols = torch.randn(4, 2, dtype=torch.complex128), mt.qam(2)
    axes = plot_constellation(channels, mt.Signal(symbols, num_transmitters=2)).axes[0]
    points = reference.joint_points(channels, symbols, 2)[:, 0]
    np.testing.assert_allclose(axes.collections[0].get_offsets() @ [1, 1j], points)
    index_bits = [int(label.get_text()[::2], 2) for label in axes.texts]
    assert axes.collections[0].get_array().tolist() == index_bits
