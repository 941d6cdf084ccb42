"""Who is independent, and how much each subject counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelcount.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Units:
    """The G independent units that n subjects form, and the subjects' sampling weights.

    `cluster` (n,) numbers each subject's unit 0, 1, ... with none left out; without it every subject
    is a unit. `sampling_weights` (n,) are positive; without them all are 1.

    A sampling weight is no frequency. A subject of weight 2 adds four times its squared score to a
    variance, and a unit that a bootstrap draws twice adds it twice. So resamples are `counts` (G,),
    and only an estimator sees the product of the two.

    `n_clusters` and `weighted` follow from the arrays, and outlast them in `without_subjects`.
    """

    n_subjects: int
    cluster: Ints | None = None
    sampling_weights: Floats | None = None
    n_clusters: int | None = None
    weighted: bool = False

    def __post_init__(self) -> None:
        if self.cluster is not None:
            object.__setattr__(self, "n_clusters", int(self.cluster.max()) + 1)
        if self.sampling_weights is not None:
            object.__setattr__(self, "weighted", True)

    def __len__(self) -> int:
        return self.n_clusters or self.n_subjects

    def without_subjects(self) -> "Units":
        """Forget each subject's cluster and weight."""
        return Units(self.n_subjects, None, None, self.n_clusters, self.weighted)

    @property
    def are_subjects(self) -> bool:
        """Whether there are neither clusters nor weights."""
        return self.n_clusters is None and not self.weighted

    @cached_property
    def owner(self) -> Ints:
        """Each subject's unit."""
        return np.arange(self.n_subjects) if self.cluster is None else self.cluster

    @cached_property
    def mean_weight(self) -> float:
        """The mean sampling weight."""
        return 1.0 if self.sampling_weights is None else float(self.sampling_weights.mean())

    def weights(self, counts: Floats | None = None) -> Floats:
        """Give the subjects' weights (n,) for an estimator, in the sample or in a resample.

        In the sample they average 1, so that their scale cannot reach a penalty or a dispersion.
        """
        given = np.ones(self.n_subjects) if self.sampling_weights is None else self.sampling_weights
        return given / self.mean_weight * (1.0 if counts is None else counts[self.owner])

    def totals(self, values: Floats) -> Floats:
        """Weight the subjects' values (n, k) and add them up by unit (G, k), sparse if they are."""
        adder = sparse.csc_array((self.weights(), self.owner, np.arange(self.n_subjects + 1)))
        totals = adder @ values
        return sparse.csr_array(totals) if sparse.issparse(totals) else np.asarray(totals)  # type: ignore[no-any-return]
