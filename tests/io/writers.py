"""Writes channel files as other programs do.

Among variables, a dict is a struct or group, a tuple of dicts a struct array, a list a cell array.
"""

import itertools

import h5py
import numpy as np
import scipy.io


def save_v73(path, variables):
    """MATLAB's HDF5 layout: a 512-byte header, axes reversed, compound complex, cell references."""

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, part in value.items():
                store(item, field, part)
        elif isinstance(value, tuple):
            item, kind = group.create_group(name), "struct"
            for field in value[0]:
                refer(item, field, [element[field] for element in value])
        elif isinstance(value, list):
            item, kind = refer(group, name, value), "cell"
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.uint16([[*map(ord, value)]]).T), "char"
        else:
            array = np.atleast_2d(value).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            item = group.create_dataset(name, data=array, compression="gzip")
            kind = "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    def refer(group, name, values):
        cells = group.file.require_group("#refs#")
        references = [[store(cells, str(next(numbers)), value).ref] for value in values]
        return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)

    numbers = itertools.count()

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v5(path, variables, compress=True):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(part) for name, part in value.items()}
        if not isinstance(value, list | tuple):
            return value
        is_cell = isinstance(value, list)
        array = np.empty(len(value), object if is_cell else [(name, object) for name in value[0]])
        for n, part in enumerate(value):
            array[n] = convert(part) if is_cell else tuple(convert(part).values())
        return array

    scipy.io.savemat(path, convert(variables), appendmat=False, do_compression=compress)


def save_hdf5(path, variables):
    def store(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(path, "w") as file:
        store(file, variables)


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


def save_npy(path, variables):
    with open(path, "wb") as file:
        np.save(file, variables["h"])


VALUE_FORMS = {
    "re,im": lambda z: f"{z.real!r},{z.imag!r}",
    "h": lambda z: repr(z).replace("j", "i"),
    "gain_db,phase_deg": lambda z: f"{20 * np.log10(abs(z))},{np.angle(z, deg=True)}",
    "magnitude,phase_deg": lambda z: f"{abs(z)},{np.angle(z, deg=True)}",
    "magnitude,phase_rad": lambda z: f"{abs(z)},{np.angle(z)}",
}


def port_table(h, positions, form="re,im"):
    rows = [
        f"link {k},{r},{positions[q][0]},{positions[q][1]},{VALUE_FORMS[form](complex(h[k, q, r]))}"
        for k, q, r in np.ndindex(h.shape)
    ]
    return "\n".join([f"channel,rx,x,y,{form}", *rows, ""])


def touchstone(frequencies, s, form="RI", unit="GHz", version=1):
    """The text of a two-port file with the matrices ``s`` ``[F, 2, 2]``."""
    pair = VALUE_FORMS[
        {"RI": "re,im", "DB": "gain_db,phase_deg", "MA": "magnitude,phase_deg"}[form]
    ]
    scale = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}[unit]
    order = "F" if version == 1 else "C"  # version 1 lists S11, S21, S12, S22
    lines = [f"# {unit} S {form} R 50"]
    if version == 2:
        lines = ["[Version] 2.0", *lines, "[Number of Ports] 2", "[Two-Port Data Order] 12_21"]
        lines += [f"[Number of Frequencies] {len(s)}", "[Network Data]"]
    for frequency, matrix in zip(frequencies, s, strict=True):
        cells = [pair(complex(z)).replace(",", " ") for z in matrix.ravel(order)]
        lines.append(f"{frequency / scale} {' '.join(cells)}")
    return "\n".join(["! a sweep", *lines, "[End]" if version == 2 else ""])


def random_channel(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
