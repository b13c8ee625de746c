"""Writes channel files as other programs do."""

import h5py
import numpy as np
import scipy.io


def save_v73(path, variables):
    """MATLAB's HDF5 layout: a 512-byte header, axes reversed, compound complex, cell references."""

    def store(group, name, value):
        if isinstance(value, list):
            cells = group.require_group("#refs#")
            references = [[store(cells, f"{name}{n}", cell).ref] for n, cell in enumerate(value)]
            item = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        else:
            array = np.atleast_2d(value).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            item = group.create_dataset(name, data=array, compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_("cell" if isinstance(value, list) else "double")
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v5(path, variables, compress=True):
    def cell(parts):
        array = np.empty(len(parts), object)
        for n, part in enumerate(parts):
            array[n] = part
        return array

    contents = {name: cell(v) if isinstance(v, list) else v for name, v in variables.items()}
    scipy.io.savemat(path, contents, appendmat=False, do_compression=compress)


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
    "magnitude,phase_rad": lambda z: f"{abs(z)},{np.angle(z)}",
}


def port_table(h, positions, form="re,im"):
    rows = [
        f"link {k},{r},{positions[q][0]},{positions[q][1]},{VALUE_FORMS[form](complex(h[k, q, r]))}"
        for k, q, r in np.ndindex(h.shape)
    ]
    return "\n".join([f"channel,rx,x,y,{form}", *rows, ""])


def random_channel(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)
