"""The numbers that the supervisor and the monitors go by. None is in a plant's units."""

from dataclasses import asdict, dataclass

from .._base._checks import real_number

LONGEST_DELAY = 12  # steps, within which an input is taken to show, with memory


@dataclass(frozen=True)
class Thresholds:
    """`docs/safety.md` has the equations in which they stand."""

    # The account
    budget: float = 0.25  # the share of K0's cost that learning may add
    advance: float = 200  # steps whose budget may be spent ahead ...
    validated_advance: float = 800  # ... and the same under a validated model
    exploration_stake: float = 0.5  # the share of the funds that one trial may lose
    law_stake: float = 0.25
    peak: float = 4  # times K0's largest squared error, which ends a trial ...
    peak_steps: float = 16  # ... if it is also so many times the baseline

    # The baseline
    first_steps: float = 4  # that measure it before anything is judged
    baseline_steps: float = 30  # that measure it before a model with coloured residuals is used
    forgetting: float = 0.75  # of the record, with each new period
    shelf_life: float = 7  # times its length, after which the record is believed less
    extrapolation: float = 3  # the most that a model may add to it, per length of the record
    holding: float = 2  # times the mean input's cost: the most that it may add for a set point
    settling: float = 50  # steps, in which a jump of the error is taken to fade
    envelope: float = 4  # times that fading error's cost: the most that is put down to a jump
    rarity: float = 50  # times the mean square of the reference's moves, which makes one a jump
    novelty: float = 4  # times the largest squared jump that K0 has taken

    # Reviews
    review_growth: float = 0.15  # of the step count, between two reviews of everyone
    dwell: float = 3  # steps on K0 after a stop
    recovered: float = 2  # times the baseline, below which a failed trial is over ...
    falling: float = 0.7  # ... or of the mean since the stop, above which it has stopped falling
    longest_recovery: float = 800  # steps so far, of which that may take a half
    calm: float = 0.3  # of the CUSUM threshold, below which a trial is far from its end
    served: float = 0.1  # of a new jump's cost, below which K0 has taken it
    shortest_trial: float = 4  # steps until its first review, which the funds must outlast
    forgiveness: float = 0.25  # of a failure, with each review of everyone that a law outlasts
    entry: float = 1.5  # times the baseline, above which a law that is not validated must wait

    # The trust region
    first_radius: float = 0.5  # of the standard deviation of K0's own input
    sigmas: float = 6  # of exploration and of a law's departure from K0: the most that is granted
    actuator: float = 0.2  # of the radius, by which the applied input may differ ...
    usual_gaps: float = 4  # ... plus so many times the mean of that gap on K0
    least_cushion: float = 0.05  # of the radius, which a law keeps until it is stopped
    widening: float = 1.3  # of the radius, with each step that it holds a validated law back
    ramp: float = 6  # of exploration, from one refit to the next
    rate_share: float = 0.3  # of a rate limit: the largest standard deviation of exploration
    ramp_steps: float = 10  # after which a law that pays has twice its first radius
    paying: float = 0.8  # of the baseline, below which a law's region may widen

    # Validation
    white_rows: float = 100  # of the whole fleet, before residuals can be called white
    white_margin: float = 1  # standard deviations beyond the largest correlation of chance
    correlation: float = 0.22  # the most that white residuals may show, however few the rows
    input_error: float = 0.25  # the variance of B's effect, over its square, once B is known ...
    back_off: float = 4  # ... and by how much each failure divides it

    # The monitors
    loop_gain: float = 1 / 3  # of a window's error, below which the gate admits its law
    escape: float = 25  # times the mean of xᵀPx that the model predicts
    outlier: float = 9  # times the squared error that first raises an alarm
    misfit_alone: float = 4.5  # standard deviations of one agent's residual test ...
    misfit_together: float = 2.5  # ... and the mean of a fleet's
    upset: float = 4  # times the ceiling of a trial: a mean cost after its stop that is reported
    runaway: float = 1e6  # times the first steps' size
    suspect_growth: float = 1e3  # of the squared step on K0, from which a model may falsify K0 ...
    certain_growth: float = 1e8  # ... and from which none is needed

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            object.__setattr__(self, name, real_number(name, value, positive=True))
