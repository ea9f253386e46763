"""Fit a diffusion tensor in each voxel of a real scan, and check it against DIPY's own fit.

The scan is a cube of 10 x 10 x 10 voxels of a human brain, with 65 weightings, which DIPY ships
(Garyfallidis and others, Frontiers in Neuroinformatics, 2014).
"""

import argparse

import jax.numpy as jnp
import nibabel
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io.gradients import read_bvals_bvecs
from dipy.reconst.dti import TensorModel

import lbfgs_jax as lj


def signal(p, scheme):
    """The tensor is in mm²/s, by its diagonal and by its entries xy, xz and yz."""
    b, (x, y, z) = scheme["b"], scheme["directions"].T
    rates = p["diagonal"] @ jnp.stack([x * x, y * y, z * z])
    rates += 2 * p["cross"] @ jnp.stack([x * y, x * z, y * z])
    return p["baseline"] * jnp.exp(-b * rates)


def guess(scheme, voxel):
    return {"baseline": voxel.max(), "diagonal": jnp.full(3, 1e-3), "cross": jnp.zeros(3)}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the picture")
    parser.add_argument("--output", default="diffusion_tensors.png")
    options = parser.parse_args(arguments)
    scan, *tables = get_fnames(name="small_64D")
    volume = np.asarray(nibabel.load(scan).dataobj)
    b, directions = read_bvals_bvecs(*map(str, tables))
    scheme, mask = {"b": b, "directions": np.nan_to_num(directions)}, volume[..., 0] > 150

    fits = lj.fit(signal, scheme, volume, guess, where=mask)

    print(fits)
    peer = TensorModel(gradient_table(b, bvecs=directions), fit_method="NLLS")
    theirs = peer.fit(volume, mask=mask)
    is_plain = mask & (theirs.evals.min(axis=-1) > 1e-6)  # DIPY raises a negative eigenvalue
    misses = abs(fits.x["diagonal"].mean(axis=-1) / np.where(is_plain, theirs.md, np.nan) - 1)
    print(f"Mean diffusivities differ from DIPY's by a share of at most {np.nanmax(misses):.0e}.")
    if not options.quick:
        names = ["baseline", "diagonal[0]", "diagonal[1]", "diagonal[2]"]
        lj.plot.maps(fits, names)[0, 0].figure.savefig(options.output, dpi=80)


if __name__ == "__main__":
    main()
