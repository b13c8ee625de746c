# The shipped greedy, for every number of receive antennas, anchors and symbols.
# Coarse grids keep the steps short; the network sees costs, not ports.
network: greedy
num_receivers: 2
correlation: 0.8
steps: 5400
batch_size: 4
num_designs: 8
variety: 0.2
# Later gains are below the validation's noise, so the last weights are the ones to keep.
validate_every: 5400
validation_channels: 48
mix:
  - {num_receivers: 4, correlation: 0.7}
  - {num_receivers: 1, order: 32, alphabet: psk, correlation: 0.7, batch_size: 2}
  - {num_receivers: 1, order: 32, correlation: 0.7, batch_size: 1, validation_channels: 24}
  - {num_receivers: 2, correlation: 0.7}
  - {num_receivers: 4, correlation: 0.8}
  - {num_receivers: 1, order: 16, correlation: 0.5, batch_size: 2}
  - {num_receivers: 1, anchors: 64, correlation: 0.7, batch_size: 1, validation_channels: 16}
  - {num_receivers: 1, anchors: 8, order: 8, alphabet: psk, correlation: 0.7, variety: 0.6}
  - {num_receivers: 2, anchors: 4, order: 16, correlation: 0.6}
  - {num_receivers: 8, anchors: 32, order: 2, correlation: 0.6, batch_size: 2}
  - {num_receivers: 1, order: 16, alphabet: psk, correlation: 0.7, batch_size: 2}
