"""Slow, literal versions of the paper's formulas. They use nothing from maim_torch."""

import itertools
import math

import numpy as np
from scipy.special import erfc, logsumexp


def q_function(x):
    return math.erfc(x / math.sqrt(2)) / 2


def union_bound(channels, symbols, no):
    points = [np.asarray(h) * s for h in channels.tolist() for s in symbols.tolist()]
    total = sum(
        (a ^ b).bit_count() * q_function(np.linalg.norm(points[a] - points[b]) / math.sqrt(2 * no))
        for a, b in itertools.permutations(range(len(points)), 2)
    )
    return total / (len(points) * math.log2(len(points)))


def joint_points(channels, symbols, num_transmitters):
    """The written-out sum of all antennas' signals, ``[points, R]`` in label order."""
    antennas = np.split(np.array(channels.tolist()), num_transmitters)
    each = [[h * s for h in anchors for s in symbols.tolist()] for anchors in antennas]
    return np.array([sum(sent) for sent in itertools.product(*each)]) / math.sqrt(num_transmitters)


def qam16_ber(no):
    x = math.sqrt(1 / (5 * no))
    return (3 * q_function(x) + 2 * q_function(3 * x) - q_function(5 * x)) / 4


def llrs(y, no, terms, num_bits, method="app", prior=None):
    """One use's LLRs, from ``terms``: a list of (label, point, probability)."""
    return [llr_of_bit(y, no, terms, num_bits, method, prior, bit) for bit in range(num_bits)]


def llr_of_bit(y, no, terms, num_bits, method, prior, bit):
    labels = np.array([label for label, _, _ in terms])
    bits = labels[:, None] >> np.arange(num_bits)[::-1] & 1
    scores = np.array([math.log(p) - np.sum(abs(y - x) ** 2) / no for _, x, p in terms])
    if prior is not None:
        scores = scores + bits @ prior
    merge = logsumexp if method == "app" else np.max
    return merge(scores[bits[:, bit] == 1]) - merge(scores[bits[:, bit] == 0])


def uncertain_llrs(y, h, symbols, cells, no, err_var, method, prior):
    """One use's LLRs and log posteriors, if the true channels are CN(h, err_var)."""
    labels, scores = [], []
    for (q, cell), (m, s) in itertools.product(enumerate(cells), enumerate(symbols)):
        variance = no + err_var[q] * abs(s) ** 2
        log_densities = -(abs(y - h[q] * s) ** 2) / variance - np.log(math.pi * variance)
        labels.append(cell * len(symbols) + m)
        scores.append(log_densities.sum() - math.log(cells.count(cell)))
    labels, scores = np.array(labels), np.array(scores)
    posterior = [logsumexp(scores[labels == label]) for label in range(labels.max() + 1)]
    bits = labels[:, None] >> np.arange(int(labels.max()).bit_length())[::-1] & 1
    merge, total = logsumexp if method == "app" else np.max, logsumexp(scores)
    scores = scores if prior is None else scores + bits @ prior
    return [merge(scores[b == 1]) - merge(scores[b == 0]) for b in bits.T], posterior - total


def port_terms(h, symbols, cells):
    """Every port with every symbol; cells are equally likely, and so are a cell's ports."""
    return [
        (cells[q] * len(symbols) + m, h[q] * s, 1 / list(cells).count(cells[q]))
        for q in range(len(h))
        for m, s in enumerate(symbols)
    ]


def nearest_label(y, terms):
    return min(terms, key=lambda term: np.sum(abs(y - term[1]) ** 2))[0]


def distance(a, b):
    return np.linalg.norm(a - b)


def scheme3(h, cells):
    return [max(cell, key=lambda q: np.linalg.norm(h[q])) for cell in cells]


def scheme4(h, cells, centers):
    chosen = list(centers)
    for _ in range(20):
        before = list(chosen)
        for c, cell in enumerate(cells):
            others = chosen[:c] + chosen[c + 1 :]
            separation = [min(distance(h[q], h[j]) for j in others) for q in cell]
            chosen[c] = cell[int(np.argmax(separation))]
        if chosen == before:
            break
    return chosen


def _farthest(first, num_ports, count, separation):
    chosen = [first]
    while len(chosen) < count:
        free = [q for q in range(num_ports) if q not in chosen]
        chosen.append(max(free, key=lambda q: min(separation(q, a) for a in chosen)))
    return chosen


def scheme5(h, count):
    first = max(range(len(h)), key=lambda q: sum(distance(h[q], other) for other in h))
    return _farthest(first, len(h), count, lambda q, a: distance(h[q], h[a]))


def scheme6(h, symbols, count):
    def separation(q, a):
        own = [distance(h[q] * m, h[q] * n) for m, n in itertools.combinations(symbols, 2)]
        return min(own + [distance(h[q] * m, h[a] * n) for m in symbols for n in symbols])

    first = max(range(len(h)), key=lambda q: np.linalg.norm(h[q]))
    return _farthest(first, len(h), count, separation)


def pam_rates(levels, no):
    """The mutual information and the bitwise rate of real ``levels`` in label order."""
    levels, labels = np.asarray(levels), np.arange(len(levels))
    y, step = np.linspace(-2 - 8 * no**0.5, 2 + 8 * no**0.5, 20_001, retstep=True)
    densities = np.exp(-((y - levels[:, None]) ** 2) / no) / math.sqrt(math.pi * no)

    def entropy(chosen):
        mixture = densities[chosen].mean(0)
        return -(mixture * np.log2(mixture + 1e-300)).sum() * step

    whole = entropy(labels) - entropy([0])
    bits = range(len(levels).bit_length() - 1)
    given_bits = [entropy(labels >> bit & 1 == value) / 2 for bit in bits for value in (0, 1)]
    return np.array([whole, len(bits) * entropy(labels) - sum(given_bits)])


def all_blocks(channels, symbols, num_transmitters=1, dwell=1):
    """Every block written out, ``[2^B, D, F, R]`` in label order, from channels ``[T·N, F, R]``."""
    h, symbols = np.array(channels.tolist()), symbols.tolist()
    sequences = [
        np.reshape(each, (dwell, h.shape[1], 1))
        for each in itertools.product(symbols, repeat=dwell * h.shape[1])
    ]
    antennas = np.split(h, num_transmitters)
    each = [[anchor * sent for anchor in anchors for sent in sequences] for anchors in antennas]
    return np.array([sum(sent) for sent in itertools.product(*each)]) / math.sqrt(num_transmitters)


def block_bound(channels, symbols, no, num_transmitters=1, dwell=1):
    """The sum over written-out blocks. On equal anchors, only errors in a single use count."""
    blocks = all_blocks(channels, symbols, num_transmitters, dwell)
    labels, num_bits = np.arange(len(blocks)), len(blocks).bit_length() - 1
    bits = labels[:, None] >> np.arange(num_bits)[::-1] & 1
    differ = (bits[:, None] != bits).reshape(len(blocks), len(blocks), num_transmitters, -1)
    index_bits = (len(channels) // num_transmitters).bit_length() - 1
    by_use = differ[..., index_bits:].reshape(*differ.shape[:3], blocks[0, ..., 0].size, -1)
    counts = differ[..., :index_bits].any((2, 3)) | (by_use.any((2, 4)).sum(-1) == 1)
    points = blocks.reshape(len(blocks), -1)
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    errors = erfc(distances / math.sqrt(4 * no)) / 2
    return (counts * differ.sum((2, 3)) * errors).sum() / (len(blocks) * num_bits)
