# Eight fixed anchors in a square of one wavelength, for four receive antennas.
selector: fixed
anchors: 8
half_width: 0.15
num_receivers: 4
