"""The public measured stacks, with the settings that their authors give.

AOSENSE_DATA names a folder with these files, from these repositories on github.com:

bead-na085/stack.tif, bead-na11/stack.tif
    david-hoffman/pyOTF at 7fb39db, recorded by David Hoffman, Apache-2.0. In fixtures/:
    psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif and BIL113_zstack_z300nm_current.tif
mirror-pokes/
    husicj/poisson-reconstruction at 5509531, MIT: the five TIFF files of sample_data/sample_actuator_1/
donuts/intra.fits, donuts/extra.fits
    bxin/cwfs at a6971dc, GPL-3.0: the pair in tests/testImages/AuxTel/
bead-oil/stack.tif
    schneidermc/psf-simulation-app at 7779708, GPL-3.0: userData/measured-psf.tif
bead-field/data.mat
    eguomin/comAO at 1a02d50, no licence stated: DataForTest/Exp/beads_2/beads_2ImgCorr_2/data.mat
mirror-measured/zernike-by-actuator.npy
    jacopoantonello/dmlib at 5934fd5, GPL-3.0 or later: RegLSCalib/H of examples/data/calib-example.h5
formats/cluster.nd2
    soft-matter/pims_nd2 at c5b22a5, under its license.txt: pims_nd2/cluster.nd2
formats/two-channel-xz.lif
    nimne/readlif at 2a7cd20, GPL-3.0: tests/testdata_2channel_xz.lif
formats/toxo.dv
    tlambert03/mrc at 679bf8d, BSD-3-Clause: tests/toxo.dv
formats/times-channels-z.czi
    AllenCellModeling/aicspylibczi at bfd6790, GPL-3.0: c_tests/resources/CD_s_1_t_3_c_2_z_5.czi
"""

from dataclasses import replace

import numpy as np
import tifffile
from astropy.io import fits
from scipy.io import loadmat

from aosense import Estimator, Optics
from aosense.optics.zernike import pupil_coordinates

POKE_VOLTS = (-0.03, -0.015, 0.0, 0.015, 0.03)
DONUT_OBSCURATION = 0.3525
# By the authors' transport-of-intensity method, in annular Zernikes
DONUT_AUTHORS_NM = {7: 24, 8: -189, 9: 43, 10: 36}

FIELD_COMMAND_NM = {5: -122.5, 6: -81.6}


def bead(folder):
    estimator = Estimator(Optics(520e-9, na=0.85, pixel_size=130e-9), z=np.arange(-12, 13) * 300e-9)
    return estimator, tifffile.imread(folder / "bead-na085" / "stack.tif")


def poke(folder, volts):
    estimator = Estimator(Optics(532e-9, na=1.2, index=1.333, pixel_size=104e-9), z=np.arange(-3, 4) * 1e-6)
    return estimator, tifffile.imread(folder / "mirror-pokes" / f"cropped_A_Poke_{volts:.4f}.tif")


def faint_bead(folder):
    optics = Optics(605e-9, na=1.1, index=1.33, pixel_size=90.5e-9)
    return Estimator(optics, z=np.arange(-10, 11) * 300e-9), tifffile.imread(
        folder / "bead-na11" / "stack.tif"
    )


def donuts(folder):
    estimator = Estimator(Optics(700e-9, 18, 14.4e-6, obscuration=DONUT_OBSCURATION), z=[-20.5e-3, 20.5e-3])
    return estimator, np.array(
        [fits.getdata(folder / "donuts" / f"{side}.fits") for side in ("intra", "extra")]
    )


def oil_bead(folder, na=1.49, sample_index=1.33):
    optics = Optics(
        670e-9, na=na, index=1.518, pixel_size=97e-9, source_size=170e-9, sample_index=sample_index
    )
    return Estimator(optics, z=np.arange(-8, 9) * 200e-9), tifffile.imread(folder / "bead-oil" / "stack.tif")


def bead_field(folder, scene="extended"):
    optics = Optics(532e-9, na=1.2, index=1.33, pixel_size=80e-9)
    estimator = Estimator(optics, diversity=[{}, {4: -115.5e-9, 5: -204.1e-9}], scene=scene)
    return estimator, np.moveaxis(loadmat(folder / "bead-field" / "data.mat")["imgs"], 2, 0)


def with_measured_mirror(config, folder):
    """A simulated bench whose mirror makes the shapes that an interferometer measured."""
    table = folder / "mirror-measured" / "zernike-by-actuator.npy"
    config = config.with_simulation(influence_file=table, influence_wavelength_m=775e-9)
    return replace(config, mirror=replace(config.mirror, layout="bmc-140"))


def from_field_command_nm(result):
    """Root sum of squares over Z4 to Z21."""
    return float(np.linalg.norm([result.zernike_nm[j] - FIELD_COMMAND_NM.get(j, 0) for j in range(4, 22)]))


def coma_from_skewness_nm(frames, radius_px=70):
    """The donuts' Z8 by ray optics and their third moment along x, which no symmetric blur changes."""
    y, x = np.indices(frames.shape[1:])
    moments = []
    for frame in frames.astype(float):
        light, (row, column) = frame - np.median([frame[:20], frame[-20:]]), np.array(frame.shape) / 2
        for _ in range(8):
            share = light * (np.hypot(x - column, y - row) < radius_px)
            row, column = (np.average(axis, weights=share) for axis in (y, x))
        moments.append(np.average(((x - column) ** 2 + (y - row) ** 2) * (x - column), weights=share))
    u, v = pupil_coordinates(400)
    ring = (np.hypot(u, v) < 1) & (np.hypot(u, v) > DONUT_OBSCURATION)
    u, v, trials_nm, skews = u[ring], v[ring], np.linspace(0, -500, 11), []
    rim_px = 20.5e-3 / (2 * 18) / 14.4e-6
    for per_slope in -2 * 18 * np.sqrt(8) * trials_nm * 1e-9 / 14.4e-6:
        across, down = rim_px * u + per_slope * (9 * u**2 + 3 * v**2), rim_px * v + per_slope * 6 * u * v
        across -= across.mean()
        skews.append(np.mean((across**2 + down**2) * across))
    return float(np.interp(np.mean(moments), skews, trials_nm))
