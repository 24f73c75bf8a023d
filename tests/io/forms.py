"""One stack, saved in each form that labs use, by the libraries and layouts that they use."""

import gzip
import shutil

import h5py
import imagecodecs
import numpy as np
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image

# Oblong, and past 32767, so that a swapped axis, a lost sign bit or a lost byte shows.
FRAMES = np.random.default_rng(1).integers(0, 65536, (3, 20, 24), dtype=np.uint16)
FORMS = {}


def form(name):
    def register(write):
        FORMS[name] = write
        return write

    return register


def save(name, folder, frames=FRAMES):
    path = folder / name
    FORMS[name](path, frames)
    return path


def hdus(*units):
    return fits.HDUList([fits.PrimaryHDU(), *units])


def grey_as_colour(frames):
    return np.repeat(frames[..., np.newaxis], 3, axis=-1)


def grey_tiff(path, frames, **options):
    tifffile.imwrite(path, frames, photometric="minisblack", **options)


def opened(write):
    """For NumPy, which would add an extension of its own to the name."""

    def write_opened(path, frames):
        with path.open("wb") as file:
            write(file, frames)

    return write_opened


FORMS |= {
    "bzero.fits": fits.writeto,
    "float.fit": lambda path, frames: fits.writeto(path, frames.astype("<f4")),
    "big-endian.fts": lambda path, frames: fits.writeto(path, frames.astype(">i4")),
    "packed.fits.gz": fits.writeto,
    "packed.fits.bz2": fits.writeto,
    "tiles.fits.fz": lambda path, frames: hdus(fits.CompImageHDU(frames)).writeto(path),
    "tiled-planes.fits": lambda path, frames: hdus(*map(fits.CompImageHDU, frames)).writeto(path),
    "extension.fits": lambda path, frames: hdus(
        fits.BinTableHDU.from_columns([fits.Column("T", "D", array=[1.0])]),
        fits.ImageHDU(frames, name="SCI"),
        fits.ImageHDU(frames * 0, name="ERR"),
    ).writeto(path),
    "planes.fits": lambda path, frames: hdus(*map(fits.ImageHDU, frames)).writeto(path),
    "planes-from-primary.fits": lambda path, frames: fits.HDUList(
        [fits.PrimaryHDU(frames[0]), *(fits.ImageHDU(frame[np.newaxis]) for frame in frames[1:])]
    ).writeto(path),
    "spare-axes.fits": lambda path, frames: fits.writeto(path, frames[np.newaxis, :, np.newaxis]),
    "Ünï cöde 星 [1].FITS": fits.writeto,
    "fits-by-another-name.dat": fits.writeto,
    "plain.tif": grey_tiff,
    "pages.TIFF": lambda path, frames: grey_tiff(path, frames, metadata=None),
    "planes-as-colours.tif": lambda path, frames: tifffile.imwrite(
        path, frames, photometric="rgb", planarconfig="separate"
    ),
    "imagej.tif": lambda path, frames: tifffile.imwrite(path, frames, imagej=True, metadata={"axes": "ZYX"}),
    "imagej-channels.tif": lambda path, frames: tifffile.imwrite(path, frames, imagej=True),
    "stack.ome.tif": lambda path, frames: grey_tiff(path, frames, ome=True, metadata={"axes": "ZYX"}),
    "big.btf": lambda path, frames: grey_tiff(path, frames, bigtiff=True),
    "motorola.tif": lambda path, frames: grey_tiff(path, frames, byteorder=">"),
    "lzw.tif": lambda path, frames: grey_tiff(path, frames, compression="lzw", predictor=True, metadata=None),
    "tiled.tif": lambda path, frames: grey_tiff(path, frames, compression="zlib", tile=(16, 16)),
    "rgb.tif": lambda path, frames: tifffile.imwrite(path, grey_as_colour(frames), photometric="rgb"),
    "plain.npy": np.save,
    "fortran.NPY": opened(lambda file, frames: np.save(file, np.asfortranarray(frames.astype(">f8")))),
    "planes-last.npy": lambda path, frames: np.save(path, np.moveaxis(frames, 0, -1)),
    "rgb.npy": lambda path, frames: np.save(path, grey_as_colour(frames)),
    "plain.npz": lambda path, frames: np.savez(path, frames),
    "with-others.npz": lambda path, frames: np.savez_compressed(
        path, psf=frames, z=np.arange(3), dark=frames[0] * 0, about=np.array({"a": 1})
    ),
    "v5.mat": lambda path, frames: scipy.io.savemat(path, {"I": np.moveaxis(frames, 0, -1), "na": 0.1}),
    "v7.mat": lambda path, frames: scipy.io.savemat(
        path, {"I": np.moveaxis(frames, 0, -1).astype(float), "about": "bead"}, do_compression=True
    ),
    "from-python.mat": lambda path, frames: scipy.io.savemat(path, {"I": frames}),
}


@form("bent-header.fits")
def _(path, frames):
    fits.writeto(path, frames, fits.Header({f"CARD{number}": 1 for number in range(4)}))
    content = path.read_bytes()
    cards = (b"observer= Zo\xeb", b"TEMP    = -20,5 C", b"NOTE    = 'no end", b"WAVELEN = 635 nm")
    for number, card in enumerate(cards):
        start = content.index(b"CARD%d" % number)
        content = content[:start] + card.ljust(80) + content[start + 80 :]
    path.write_bytes(content.replace(b"SIMPLE  =                    T", b"SIMPLE  = T".ljust(30)))


@form("unpadded.fits")
def _(path, frames):
    fits.writeto(path, frames.astype("i4")[:, :, :])
    path.write_bytes(path.read_bytes()[: 2880 + frames.size * 4])


@form("trailing-bytes.fits")
def _(path, frames):
    fits.writeto(path, frames)
    path.write_bytes(path.read_bytes() + bytes(700))


@form("packed-planes.fits.gz")
def _(path, frames):
    plain = save("planes.fits", path.parent, frames)
    with plain.open("rb") as source, gzip.open(path, "wb") as target:
        shutil.copyfileobj(source, target)
    plain.unlink()


@form("appended.tif")
def _(path, frames):
    for frame in frames:
        tifffile.imwrite(path, frame, append=True)


@form("stale-metadata.tif")
def _(path, frames):
    # A description from before the frames were cropped, and a maker's tag that is not what it claims.
    stale = {"description": '{"shape": [3, 99, 99]}', "extratags": [(51123, "s", 0, "{no json", True)]}
    grey_tiff(path, frames, metadata=None, **stale)


@form("pillow.tif")
def _(path, frames):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


@form("nested.h5")
def _(path, frames):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/camera/counts", data=frames.astype(">u2"), compression="gzip")
        file["run/z"] = np.arange(3.0)
        file["run/name"] = "bead"


@form("v73.mat")
def _(path, frames):
    # MATLAB's I(y, x, plane), which HDF5 shows as [plane, x, y].
    with h5py.File(path, "w", userblock_size=512) as file:
        file["I"] = frames.transpose(0, 2, 1)
        file["I"].attrs["MATLAB_class"] = np.bytes_("uint16")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def folder_of(suffix, write):
    def write_folder(path, frames):
        path.mkdir()
        for number, frame in enumerate(frames, 9):
            write(path / f"z{number}{suffix}", frame)
        (path / "notes.txt").write_text("bead", encoding="utf-8")
        (path / f"._z9{suffix}").write_bytes(b"left by macOS")

    return write_folder


def rgba_png(path, frame):
    path.write_bytes(imagecodecs.png_encode(np.dstack([frame, frame, frame, np.full_like(frame, 65535)])))


FORMS |= {
    "png frames": folder_of(".PNG", lambda path, frame: Image.fromarray(frame).save(path)),
    "rgba png frames": folder_of(".png", rgba_png),
    "pgm frames": folder_of(".pgm", lambda path, frame: Image.fromarray(frame).save(path)),
    "tiff frames µ": folder_of(".tif", tifffile.imwrite),
    "fits frames": folder_of(".fits", fits.writeto),
    "matlab frames": folder_of(".mat", lambda path, frame: scipy.io.savemat(path, {"I": frame})),
}
