# Sixteen symbols for four anchors and two receive antennas.
learn_alphabet: true
anchors: 4
order: 16
num_receivers: 2
correlation: 0.7
