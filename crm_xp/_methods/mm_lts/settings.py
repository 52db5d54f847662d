"""The tuning of MM and LTS, for n rows and d coefficients."""

from dataclasses import dataclass

#: For each round of the search, the steps that each candidate takes and the candidates kept.
Rounds = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Settings:
    # The search for a start
    subsets: int = 500  # random subsets of d rows, as in lmrob
    widest_subset: int = 25  # For larger d few subsets are clean, so their total cost is capped.
    sample_rows: int = 2000  # enough to rank the candidates, at a cost that does not grow with n
    rows_per_coef: int = 10  # A wide table needs a larger sample.
    complete_share: float = 0.5  # Search only complete rows if they are this share of all,
    complete_rows_per_coef: int = 3  # and this many, so that they can determine a robust fit.
    rounds: Rounds = ((2, 100), (4, 20), (4, 20), (4, 5), (12, 1))  # Poor ones are dropped early.
    #: Their overshoots find fits that a large cluster hides. In a start, the later rounds are
    #: careful, so that the candidates can come to agree.
    bold_rounds: int = 2
    agreement: float = 0.5  # scales. From fits this close, the M-step of a start reaches one end.
    wide: int = 128  # From this d, the products of d x d take longer than ways to avoid them.
    leverage_probes: int = 64  # They give a leverage to 18%, and a cluster's is many times lower.
    brief_rounds: Rounds = ((2, 10), (2, 1))  # for small, wide tables, which have few candidates
    brief_min_coef: int = 38  # From here, under 30% of the subsets are drawn.
    brief_max_rows: int = 500  # Up to here, a step's time is mostly the overhead of its calls.
    brief_rows_per_coef: int = 5  # With fewer, many candidates fit almost equally well.
    # The descent
    steps_between_checks: int = 3  # A check of convergence waits for the device.
    checks_per_preconditioner: int = 16  # By then the weights have moved enough to need a new one.
    checks_if_borrowed: int = 3  # If these do not do, it suits the rows poorly.
    preconditioners: int = 20  # About 1,000 steps in all, which only a singular problem needs.
    max_momentum: float = 2.0  # A larger Polak-Ribière factor means that the weights jumped.
    max_slope_left: float = 0.8  # So no step is lengthened more than fivefold.
    longest_stretch: float = 0.3  # scales, root mean square: the most that reweighting alone moves
    huber_steps: int = 12  # enough to bring a rejected level's rows back within the cut-off
    # Tolerances on the change of the fitted values, in units of the residual scale
    m_tol: float = 1e-10  # The M-step gives the reported coefficients.
    s_tol: float = 1e-6  # The S-scale is at a minimum, so its error is the square of this.
    start_tol: float = 3e-3  # A start is refined by the method that uses it.
    brief_tol: float = 4e-2  # On few rows, the standard errors are several times this.
    lts_tol: float = 1e-9  # in effect, until the set of kept rows stops changing
    lts_large_tol: float = 1e-3  # On many rows, further steps gain less than the objective's noise.
    # MM
    scale_steps: int = 8  # Newton steps, which converge the M-scale from its first guess
    ordinary_rows_per_coef: int = 2  # With fewer, a fit passes through half of the ordinary rows.
    max_scale_ratio: float = 1.1  # Ordinary rows with a larger S-scale than all rows are no safer.
    extreme_rows_level: float = 1e-4  # of the test for dropping extreme rows; low, as they inform
    max_uncorrected_ratio: float = 0.3  # Up to this d / n, the S-scale is reported as in lmrob.
    # MM's standard errors
    leverage_power: int = 16  # To stay near lmrob, restore the variance at a leverage near 1 only.
    noise_level: float = 0.03  # of the test for unequal noise, over all columns together
    noise_rows: int = 20_000  # to test on. They show a noisy group of a thousandth of the rows.
    noise_rows_per_coef: int = 5  # With fewer, leverage decides the residuals' sizes.
    log_offset: float = 0.2  # The effects are on log(abs(u) + this), lest zeros dominate.
    attenuation: float = 2.0  # by which that understates them: 1.4, and the rest for the cap on u
    largest_log_excess: float = 3.5  # 33 scales. Capped residuals cannot show more.
    #: Rejected rows are one-sided if the sides differ by this share of them, plus some standard
    #: errors. For a measurement that takes 3 rows. For a discrete column it takes 16, as MM can fit
    #: the edge of a small noisy group, which leaves the rest on one side.
    lopsided_share: float = 0.75
    lopsided_errors: float = 0.4
    discrete_lopsided_errors: float = 1.0


SETTINGS = Settings()
