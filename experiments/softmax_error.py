"""How far is `RandomInterceptNLL("categorical")` from the integral that it stands for?

Run with `python -m experiments.softmax_error`. The references share no code with it: a fine grid
for 3 and 4 classes, and for more an importance sampler that reports its own standard error.
"""

import argparse

import numpy as np
import torch
from scipy import linalg, optimize, special, stats

from cvc_torch.nn import RandomInterceptNLL
from cvc_torch.results.tables import PrintedTable
from cvc_torch.seeding import stream

CLASSES, VARIANCES, SIZES = (3, 4, 10, 26), (1.0, 4.0, 25.0), (1, 5, 30, 300)
NODES = (64, 9, 1)
CHUNK = 2**13


class Cluster:
    """The integrand in orthonormal contrasts z between the classes, whose prior is N(0, I)."""

    def __init__(self, scores, y, variance):
        self.scores, self.y, self.dimension = scores, y, scores.shape[1] - 1
        self.contrasts = np.sqrt(variance / 2) * linalg.helmert(scores.shape[1])
        self.counts = np.bincount(y, minlength=scores.shape[1])

    def log_joint(self, z):
        """For points (m, C − 1), shape (m,)."""
        parts = []
        for part in np.array_split(z, -(-len(z) // CHUNK)):
            b = part @ self.contrasts
            totals = np.log(np.exp(b) @ np.exp(self.scores).T).sum(1)
            parts.append(b @ self.counts - totals - (part**2).sum(1) / 2)
        chosen = self.scores[np.arange(len(self.y)), self.y].sum()
        return np.concatenate(parts) + chosen - self.dimension / 2 * np.log(2 * np.pi)

    def peak(self):
        """The mode, and the inverse of the curvature there."""

        def means(z):
            return special.softmax(self.scores + z @ self.contrasts, axis=1)

        mode = optimize.minimize(
            lambda z: -self.log_joint(z[None])[0],
            np.zeros(self.dimension),
            jac=lambda z: z - self.contrasts @ (self.counts - means(z).sum(0)),
            tol=1e-9,
        ).x
        p = means(mode)
        information = self.contrasts @ (np.diag(p.sum(0)) - p.T @ p) @ self.contrasts.T
        return mode, np.linalg.inv(np.eye(self.dimension) + information)

    def on_grid(self, points=61):
        """The log integral by the trapezoid rule, on a grid that widens away from the mode."""
        mode, covariance = self.peak()
        values, vectors = np.linalg.eigh(covariance)
        # The prior alone makes the mass further than 7 from the mode negligible.
        scales = 3 * np.sqrt(values)
        reach = np.arcsinh(7 / scales)
        t = reach * (np.indices((points,) * self.dimension).reshape(self.dimension, -1).T)
        t = 2 * t / (points - 1) - reach
        log_volumes = np.log(scales * np.cosh(t) * 2 * reach / (points - 1)).sum(1)
        z = mode + scales * np.sinh(t) @ vectors.T
        return special.logsumexp(self.log_joint(z) + log_volumes)

    def sampled(self, rng, draws=2**18):
        """The log integral and its standard error, from a t fitted to the posterior's moments."""
        mean, covariance = self.peak()
        for size in (CHUNK, CHUNK, CHUNK, draws):
            proposal = stats.multivariate_t(mean, covariance, df=15)
            z = proposal.rvs(size, random_state=rng)
            log_weights = self.log_joint(z) - proposal.logpdf(z)
            weights = special.softmax(log_weights)
            trust = 1 / (1 + 5 * self.dimension * weights @ weights)
            mean = mean + trust * (weights @ z - mean)
            covariance = covariance + trust * (np.cov(z.T, aweights=weights) - covariance)
        error = np.sqrt(weights @ weights - 1 / draws)
        return special.logsumexp(log_weights) - np.log(draws), error


def simulate(n_classes, variance, sizes, rng):
    """For each size: clusters with weak and with strong scores, and one that holds one class."""
    for size in sizes:
        for spread, one_class in ((0.5, False), (3.0, False), (1.5, True)):
            scores = spread * rng.normal(size=(size, n_classes))
            logits = scores + np.sqrt(variance / 2) * rng.normal(size=n_classes)
            y = (logits + rng.gumbel(size=scores.shape)).argmax(1)
            yield Cluster(scores, np.full(size, y[0]) if one_class else y, variance)


def log_likelihoods(clusters, variance, **options):
    """What the module gives for these clusters, in one batch."""
    nll = RandomInterceptNLL("categorical", reduction="none", **options).double()
    torch.nn.init.constant_(nll.log_variance, np.log(variance))
    scores = torch.tensor(np.vstack([own.scores for own in clusters]))
    y = torch.tensor(np.concatenate([own.y for own in clusters]))
    groups = np.arange(len(clusters)).repeat([len(own.y) for own in clusters])
    return -nll(scores, y, groups).detach().numpy()


def main(arguments=None):
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    rows = []
    for n_classes in CLASSES:
        for variance in VARIANCES:
            rng = stream(0, f"{n_classes} classes, variance {variance}")
            clusters = list(simulate(n_classes, variance, SIZES, rng))
            if n_classes <= 4:
                truth = np.array([own.on_grid(81) for own in clusters])
                doubt = np.abs(truth - [own.on_grid(61) for own in clusters])
            else:
                truth, doubt = np.array([own.sampled(rng) for own in clusters]).T
            errors = [log_likelihoods(clusters, variance, nodes=n) - truth for n in NODES]
            worst = [f"{np.abs(own).max():.1e}" for own in (*errors, doubt)]
            rows.append([str(n_classes), f"{variance:g}", *worst])
    header = ["classes", "variance", *(f"nodes={n}" for n in NODES), "reference"]
    title = f"Largest error in a cluster's log-likelihood, over clusters of {SIZES} rows"
    print(PrintedTable(title, header, rows).text())


if __name__ == "__main__":
    main()
