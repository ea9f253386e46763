"""Inverse kinematics for a batch of targets: a planar arm reaches each, its joints clear of discs.

The gradient through the solutions says where to move the discs so that the poses take less effort.
It writes arm.png. With --quick it only shows that it runs.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import lbfgs_jax as lj

LINKS, LENGTH, RADIUS, LIMIT = 7, 0.5, 0.45, 1.5
DISCS = np.array([[1.5, 0.2], [0.35, 1.75]])
REST = np.array([0.7] + [0.1] * (LINKS - 1))


def joints(angles):
    headings = jnp.cumsum(angles)
    return LENGTH * jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1), axis=0)


def effort(angles, target, discs):
    return jnp.sum((angles - REST) ** 2)


def miss(angles, target, discs):
    return joints(angles)[-1] - target


def clearances(angles, target, discs):
    return jnp.sum((joints(angles)[:, None] - discs) ** 2, axis=-1)


def reach(targets, discs=DISCS):
    constraints = [
        lj.NonlinearConstraint(miss, 0, 0),
        lj.NonlinearConstraint(clearances, RADIUS**2),
    ]
    options = dict(in_axes=(None, 0, None), bounds=(-LIMIT, LIMIT), constraints=constraints)
    return lj.minimize_batch(effort, REST, (targets, discs), **options)


def draw_targets(count):
    distances, angles = np.random.default_rng(0).uniform([2.3, 0.25], [3.1, 1.15], (count, 2)).T
    return np.stack([distances * np.cos(angles), distances * np.sin(angles)], axis=1)


def draw(targets, poses, slopes):
    from matplotlib import figure, patches

    picture = figure.Figure(figsize=(6, 5.4), layout="constrained")
    axes = picture.subplots()
    for pose in poses.x[:40]:
        axes.plot(*np.vstack([[0, 0], joints(pose)]).T, "o-", color="C0", alpha=0.35, ms=3, lw=1)
    dots = axes.scatter(*targets.T, c=poses.fun, s=8, zorder=3)
    picture.colorbar(dots, label="effort of the pose that reaches it", shrink=0.8)
    for centre, slope in zip(DISCS, slopes):
        axes.add_patch(patches.Circle(centre, RADIUS, color="0.8"))
        axes.arrow(*centre, *(-0.3 * slope / np.abs(slopes).max()), width=0.02, color="C3")
    axes.set(aspect="equal", title="40 of the poses; arrows point to less bending")
    picture.savefig("arm.png", dpi=110)


def main():
    targets = draw_targets(16 if "--quick" in sys.argv else 1024)

    def bending(discs):
        poses = reach(targets, discs)
        return jnp.mean(jnp.where(poses.success[:, None], poses.x[:, 1:] ** 2, 0)), poses

    slopes, poses = jax.grad(bending, has_aux=True)(DISCS)
    print(poses)
    print(f"largest violation {poses.violation.max():.1e}; gradient by the discs:\n{slopes}")
    draw(targets, poses, np.asarray(slopes))


if __name__ == "__main__":
    main()
