"""Check our channels against Sionna RT's in a ray-traced street, and select anchors there.

python experiments/sionna_rt.py   # needs the rt extra, and LLVM 19 on a CPU

From a trace with one transmit antenna, our model must predict what Sionna RT finds at each antenna
of a 5 × 5 array, and its frequency response. The results are in
docs/results/checks.md#channels-against-sionna-rt.
"""

import torch
from sionna import rt
from torch import Tensor

import maim_torch as mt

POSITIONS = [(-30, 1, 10), (35, -2, 8)]
ORIENTATIONS = [(0.4, -0.2, 0.1), (2.9, 0.3, -0.5)]


def trace(side: int) -> tuple[rt.Scene, rt.Paths]:
    """Trace from two square arrays with ``side`` antennas a side to two receive antennas."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    antenna = {"pattern": "iso", "polarization": "V"}
    scene.tx_array = rt.PlanarArray(num_rows=side, num_cols=side, **antenna)
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=2, **antenna)
    for number, (position, angles) in enumerate(zip(POSITIONS, ORIENTATIONS, strict=True)):
        scene.add(rt.Transmitter(f"tx{number}", position=list(position), orientation=list(angles)))
    scene.add(rt.Receiver("rx", position=[20, -3, 1.5]))
    return scene, rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)


def traced_channel() -> tuple[mt.MAChannel, mt.Paths]:
    """Give our channel model and its paths, from a trace with one antenna at each transmitter."""
    scene, traced = trace(side=1)
    paths = mt.paths_from_sionna(traced, [tx.orientation for tx in scene.transmitters.values()])
    return mt.MAChannel(mt.Region.grid(wavelength=float(scene.wavelength[0]))), paths


def traced_array(side: int) -> tuple[Tensor, Tensor]:
    """Give the positions ``[P, 2]`` and channels ``[transmitters, P, R]`` of Sionna RT's arrays."""
    scene, traced = trace(side)
    gains, _ = traced.cir(normalize_delays=False, out_type="numpy")
    positions = scene.tx_array.positions(float(scene.wavelength[0])).numpy()[1:].T
    return torch.from_numpy(positions), torch.from_numpy(gains[0, ..., 0]).sum(-1).permute(1, 2, 0)


def traced_response(offsets: Tensor) -> Tensor:
    """Give Sionna RT's channels ``[transmitters, F, R]`` at ``offsets`` hertz from the carrier."""
    _, traced = trace(side=1)
    response = traced.cfr(offsets.numpy(), normalize_delays=False, out_type="numpy")
    return torch.from_numpy(response[0, :, :, 0, 0]).permute(1, 2, 0)


def main() -> None:
    channel, paths = traced_channel()
    positions, expected = traced_array(side=5)
    error = (channel.at(paths, positions)[0] - expected).norm() / expected.norm()
    print(f"{paths.gains.shape[-2]} paths; relative error against Sionna RT's array: {error:.1e}")
    offsets = torch.linspace(-50e6, 50e6, 64)
    expected, ours = traced_response(offsets), channel.at(paths, torch.zeros(1, 2), offsets)
    band_error = (ours[0, :, 0] - expected).norm() / expected.norm()
    print(f"Over 100 MHz, against its frequency response: {band_error:.1e}")
    if not (error < 1e-3 and band_error < 1e-3):
        raise SystemExit("the channels differ")

    h, symbols = channel(paths)[0, 0], mt.qam(4)
    h = h / h.abs().square().mean().sqrt()
    for name in "scheme6", "scheme6+refine":
        anchors = mt.make_selector(name, channel.region, 16, symbols)(h)
        print(f"{name}: required Es/N0 {mt.required_snr_db(anchors.channels, symbols):.2f} dB")


if __name__ == "__main__":
    main()
