# Four fixed anchors for a fluid antenna: 32 ports on a line of two wavelengths, Jakes fading.
selector: fixed
anchors: 4
line_ports: 32
half_width: 0.3
angles: jakes
num_paths: 64
num_receivers: 2
