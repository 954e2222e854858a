"""What healthy meters and the usual errors of a case may add to the residuals, and keep adding."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydsse.arrays import Floats
from pydsse.estimation.lasting.effects import effects_of
from pydsse.estimation.lasting.errors import Blocks
from pydsse.estimation.lasting.joint import Joint, prior_draws
from pydsse.estimation.lasting.sizes import MeanResiduals, constant_shares, family_sums
from pydsse.events.constants import EVENTS
from pydsse.events.fit.directions import Linearised
from pydsse.events.fit.fitter import Fitted, Fitter
from pydsse.events.rounds.snapshots import Snapshots
from pydsse.faults.kind import Faults


class Allowed(NamedTuple):
    """Snapshots whose variances allow for the lasting errors, except perhaps the impedances'."""

    snapshots: Snapshots
    #: What those add to each meter's variance, roughly; None if they are allowed for already.
    of_network: Floats | None = None


class Tolerance:
    """Of some snapshots, with some faults assumed. Its arrays have an entry for each meter.

    A *share* is the variance of a meter's constant error as a share of its σ².
    """

    def __init__(self, fitter: Fitter, assumed: Faults, snapshots: Snapshots) -> None:
        self._fitter, self._assumed, self._snapshots = fitter, assumed, snapshots
        self._errors, self._mended = (own := fitter.assumed(assumed)).errors, own.mended
        self._block, self._noise = self._mean(snapshots), np.median(snapshots.noise, axis=0)
        #: The variance of a constant with the share 1.
        self.of_class = self._noise.copy()
        if self._block:
            self.of_class[self._mended.used] *= self._errors.overload(self._block.reading[0])

    @np.errstate(all="ignore")
    def _mean(self, snapshots: Snapshots) -> Blocks | None:
        """Of those that could be fitted; None if none could."""
        found = self._fitter.fit(self._assumed, snapshots)
        if not (solved := np.isfinite(found.misfit) & found.converged).any():
            return None
        return Linearised.of(found)[solved].means(np.zeros(solved.sum(), int)).blocks

    def _at_meters(self, values: Floats) -> Floats:
        return self._mended.at_meters(np.nan_to_num(values, posinf=0, neginf=0)[None])[0]

    def prior_sd(self, block: Blocks, share: Floats) -> Floats:
        return self._errors.prior_sd(block.reading[0], (share * self._noise)[self._mended.used])

    def of_network(self) -> Floats:
        """The variance of an error of each meter that would look like the impedances' errors."""
        if not (self._block and self._fitter.impedance_sd):
            return 0 * self._noise
        draws = prior_draws(self._errors, self.prior_sd(self._block, 0 * self._noise))
        found = effects_of(self._errors, self._block, self._errors.changes(self._block, draws))
        return self._at_meters(found.visible_variance())

    def _belief(self, block: Blocks, share: Floats) -> Floats | None:
        """θ as the block shows it, and then draws of its error. None if it is beyond tolerance."""
        joint, sd = Joint(self._errors, 1), self.prior_sd(block, share)
        weight = joint.root_weight(block)
        found = joint.solve(block, sd, joint.with_probes(block, sd, weight), weight, tests=True)
        return (
            found.errors if found.normalised(joint.may_err(sd)).max() < EVENTS.intolerable else None
        )

    def is_enough(self, share: Floats) -> bool:
        """Whether errors within tolerance can explain these snapshots."""
        return self._block is not None and self._belief(self._block, share) is not None

    def _expected(self, normalised: Floats) -> Floats:
        """What the noise leaves of σ². Only simultaneous readings show how much noise there is."""
        meters, noise = self._fitter.meters, np.zeros(len(self._noise))
        if self._snapshots.simultaneous.all() and len(normalised) >= EVENTS.enough_for_noise:
            is_pair = normalised[1:] * normalised[:-1] != 0
            squares = np.minimum(np.diff(normalised, axis=0) ** 2 / 2, EVENTS.clip**2) * is_pair
            sums = family_sums(meters.family, np.column_stack([squares.sum(0), is_pair.sum(0)]))
            noise = (sums[:, 0] / sums[:, 1].clip(min=1))[meters.family]
        noise = np.where(np.isnan(meters.noise), noise, meters.noise**2 / self._noise)
        return np.maximum(1 - noise, self._fitter.bias_sd**2)

    def shares(self, normalised: Floats, variance: Floats, of_network: Floats) -> Floats:
        """From each meter's normalised residual in some rounds, where it had this variance."""
        count, family = np.count_nonzero(normalised, axis=0), self._fitter.meters.family
        square = np.minimum(np.abs(normalised.sum(axis=0)), 1e50) ** 2 / count.clip(min=1)
        by_meters, by_network = count * self.of_class / variance, count * of_network / variance
        residuals = MeanResiduals(
            square, np.ones(len(square)), by_meters, by_network, EVENTS.own_freedom * (count > 0)
        )
        shares = constant_shares(residuals, family, self._expected(normalised))
        return np.maximum(shares, self._fitter.bias_sd**2)

    def allowed(
        self, share: Floats, before: Snapshots | None = None, standing: Floats | float = 0.0
    ) -> Allowed:
        """The snapshots without the constants that those `before` show, and with the rest in their
        variance. A constant does not average out, so it counts once for them all.

        An error that is `standing` while a value does may have been another before.
        """
        snapshots, count = self._snapshots, len(self._snapshots)
        earlier = self._mean(before) if before else None
        belief = self._belief(earlier, share) if earlier else None
        if belief is None or self._block is None:
            # A single snapshot has no more than its σ, of which the constant is a part.
            added, loose = share * (count * self.of_class - self._noise), count * self.of_network()
            matters = (loose > EVENTS.negligible_network * (self._noise + added)).any()
            return Allowed(
                replace(snapshots, variance=snapshots.variance + added), loose if matters else None
            )
        found = effects_of(self._errors, self._block, self._errors.changes(self._block, belief))
        unknown = self._at_meters(found._replace(residual=found.residual[1:]).visible_variance())
        value = snapshots.value - self._at_meters(found.residual[0])
        variance = snapshots.variance + count * (unknown + 2 * standing)
        return Allowed(replace(snapshots, value=value, variance=variance), None)


@np.errstate(all="ignore")
def unexplained_misfit(found: Fitted) -> Floats:
    """J of each snapshot, less its part of what impedances within their tolerance explain."""
    if not (found.converged & np.isfinite(found.misfit)).all():
        return found.misfit
    errors, mean = found.assumed.errors, Linearised.of(found).means(np.zeros(len(found.value), int))
    block, joint = mean.blocks, Joint(errors, 1)
    sd = errors.prior_sd(block.reading[0], np.zeros(errors.count))
    left = joint.solve(
        block, sd, joint.targets(block.residual[None]), joint.root_weight(block)
    ).left
    explained = np.sum(mean.signatures(())[1] ** 2) - np.sum(left**2)
    return found.misfit - np.fmax(explained, 0) / len(found.value)
