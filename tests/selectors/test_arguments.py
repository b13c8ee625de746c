"""NumPy integers serve as sizes, and a selector that cannot be made says why."""

import numpy as np
import pytest

import maim_torch as mt
from tests.helpers import SMALL, draw


@pytest.mark.parametrize("kind", [np.int64, np.uint8])
@pytest.mark.parametrize("name", ["scheme3", "scheme6+refine", "learned"])
def test_a_numpy_integer_is_a_number_of_anchors(name, kind):
    h = draw(2)
    given, plain = (mt.make_selector(name, SMALL, n(16), mt.qam(n(16)))(h) for n in (kind, int))
    assert given.ports.equal(plain.ports)


def test_numpy_integers_size_a_network_and_a_rate():
    h, four = draw(2), np.int64(4)
    anchors = mt.LearnedSelector(four, mt.psk(four), num_heads=four, width=four).eval()(h).channels
    given, plain = (mt.information_rate(anchors, mt.psk(4), 0.1, num_samples=n) for n in (four, 4))
    assert given.equal(plain)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("learned+refine+continuous", "optimize_positions"),
        ("learned+refine/robust", "position_error="),
        ("scheme1", "cells="),
    ],
)
def test_parts_of_a_name_that_only_commands_take_are_explained(name, advice):
    with pytest.raises(ValueError, match=advice):
        mt.make_selector(name, SMALL, 4, mt.qam(4))


@pytest.mark.parametrize(
    "command", [["benchmark"], ["benchmark", "--schemes", "scheme6"], ["train"]], ids=" ".join
)
def test_a_region_with_too_few_ports_is_named(maim, tmp_path, command):
    remarks = maim(*command, "--half-width", 0.03, "--out", tmp_path)[2]
    assert "16 anchors need at least 16 ports, but there are only 4" in remarks


def test_scheme3_on_a_file_without_positions_names_the_file(maim, tmp_path):
    np.save(tmp_path / "h.npy", draw()[:, 0])
    assert "the file has no x and y" in maim("select", tmp_path / "h.npy", "--scheme", "scheme3")[2]


def test_print_shows_the_settings():
    region = mt.Region.line(1.0, 40)
    text = str(mt.make_selector("gumbel+refine", region, 8, mt.qam(16), steps=7, effort=3))
    assert "num_anchors=8, order=16, num_ports=40, effort=3, position_error=0.0" in text
    assert "GumbelSelector(num_anchors=8, order=16, num_ports=40, steps=7, temp" in text
    learned = mt.make_selector("learned", None, 4, mt.qam(2), temperature=0.5)
    assert "num_anchors=4, order=2, temperature=0.5" in str(learned)
