"""
Sample a polytope
=================

To probe a model wherever it interpolates, draw points uniformly from the convex hull of
its training data. Here that is Fisher's iris flowers, in four dimensions. Their hull
fills little of its bounding box, and the sampler wastes no time outside it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import ConvexHull
from sklearn.datasets import load_iris

from sklearn_lewis.polytope import lewis_barrier, sample_polytope

iris = load_iris()
hull = ConvexHull(iris.data)
A, b = hull.equations[:, :-1], -hull.equations[:, -1]
share = hull.volume / np.ptp(iris.data, axis=0).prod()
print(f"{len(A)} faces enclose {share:.1%} of the bounding box")

points = sample_polytope(A, b, 2000, random_state=0)

# %%
# In four dimensions, rejection from the box still works, and checks the result.
low, high = iris.data.min(axis=0), iris.data.max(axis=0)
box = np.random.default_rng(0).uniform(low, high, size=(50_000, 4))
print("Mean of the points:", points.mean(axis=0).round(2))
print("Mean by rejection: ", box[(box @ A.T <= b).all(axis=1)].mean(axis=0).round(2))

weights = lewis_barrier(A, b, points.mean(axis=0)).weights
n_faces = np.searchsorted(np.cumsum(np.sort(weights)[::-1]), weights.sum() / 2) + 1
print(f"Seen from there, {n_faces} faces hold half of the Lewis weight")

_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, (i, j) in zip(axes, [(0, 1), (2, 3)], strict=True):
    ax.plot(points[:, i], points[:, j], ".", markersize=3, label="Uniform")
    ax.plot(iris.data[:, i], iris.data[:, j], "k+", label="Flowers")
    ax.set(xlabel=iris.feature_names[i], ylabel=iris.feature_names[j])
axes[1].legend()
plt.show()
