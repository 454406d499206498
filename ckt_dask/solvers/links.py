"""The likelihoods of pooled or single pairs, under each link from a predictor to tau."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ckt_dask.loops.compiled import Array
from ckt_dask.solvers.arrow import BlockDesign
from ckt_dask.solvers.grams import gram

# Labels are pulled this far towards a half, so that perfect concordance has a finite optimum.
_SHRINK = 1e-7
_STEP = 1e-4
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Logit:
    @staticmethod
    def tau(eta: Array) -> Array:
        return np.tanh(eta / 2)

    @staticmethod
    def gain(eta: Array) -> Array:
        """The factor that turns signed - tau x weight into the score for eta."""
        return np.full(np.shape(eta), 0.5)

    @staticmethod
    def terms(eta: Array, up: Array, down: Array) -> tuple[float, Array, Array]:
        """The loss, and its first two derivatives in eta, for concordant and discordant weight."""
        size, weight = np.abs(eta), up + down
        small = np.exp(-size)
        loss = weight @ np.log1p(small) + np.where(eta > 0, down, up) @ size
        larger = 1 / (1 + small)
        smaller = small * larger
        slope = np.where(eta > 0, down - weight * smaller, weight * smaller - up)
        return float(loss), slope, weight * larger * smaller


class Probit:
    @staticmethod
    def tau(eta: Array) -> Array:
        return special.erf(eta / np.sqrt(2))

    @staticmethod
    def gain(eta: Array) -> Array:
        both = special.log_ndtr(eta) + special.log_ndtr(-eta)
        return np.exp(-eta * eta / 2 - _LOG_ROOT_2PI - both) / 2

    @staticmethod
    def terms(eta: Array, up: Array, down: Array) -> tuple[float, Array, Array]:
        log_up, log_down = special.log_ndtr(eta), special.log_ndtr(-eta)
        log_density = -eta * eta / 2 - _LOG_ROOT_2PI
        rise, fall = np.exp(log_density - log_up), np.exp(log_density - log_down)
        curvature = up * rise * (rise + eta) + down * fall * (fall - eta)
        return float(-up @ log_up - down @ log_down), down * fall - up * rise, curvature


class Identity:
    """Least squares on tau itself, scaled to agree with the logit near tau = 0."""

    @staticmethod
    def tau(eta: Array) -> Array:
        return np.clip(eta / 2, -1, 1)

    @staticmethod
    def gain(eta: Array) -> Array:
        return Logit.gain(eta)

    @staticmethod
    def terms(eta: Array, up: Array, down: Array) -> tuple[float, Array, Array]:
        curvature, pull = (up + down) / 4, (up - down) / 2
        return float((curvature * eta / 2 - pull) @ eta), curvature * eta - pull, curvature


LINKS: dict[str, type[Logit | Probit | Identity]] = {
    "logit": Logit,
    "probit": Probit,
    "identity": Identity,
}


def slope_of(link: type[Logit | Probit | Identity], eta: Array) -> Array:
    """The derivative of tau in eta."""
    return (link.tau(eta + _STEP) - link.tau(eta - _STEP)) / (2 * _STEP)


@dataclass(frozen=True)
class Likelihood:
    """The negative log-likelihood of coefficients for the columns of `design`.

    That is an array, or a BlockDesign, whose Hessian is an Arrow.
    """

    link: str
    design: Any
    up: Array
    down: Array

    @classmethod
    def of(cls, link: str, design: Any, weight: Array, signed: Array) -> "Likelihood":
        signed = np.clip(signed, -weight, weight) * (1 - _SHRINK)
        return cls(link, design, (weight + signed) / 2, (weight - signed) / 2)

    def __sizeof__(self) -> int:
        return self.design.nbytes + 2 * self.up.nbytes

    def loss(self, coef: Array) -> float:
        return LINKS[self.link].terms(self.design @ coef, self.up, self.down)[0]

    def expand(self, coef: Array) -> tuple[float, Array, Any]:
        """The loss, its gradient and its Hessian."""
        loss, slope, curvature = LINKS[self.link].terms(self.design @ coef, self.up, self.down)
        if isinstance(self.design, BlockDesign):
            return loss, slope @ self.design, self.design.gram(curvature)
        return loss, slope @ self.design, gram(self.design, np.maximum(curvature, 0))
