"""The tuning of the conditional regression, and the parts that `bench.ablate` can turn off."""

from dataclasses import dataclass, field
from math import inf

from crm_xp._methods.cell_model.settings import CellMechanisms


@dataclass(frozen=True)
class Mechanisms:
    cells: CellMechanisms = field(default_factory=CellMechanisms)
    response_evidence: bool = True  # the residuals revise the flags while the model is learned
    shares_given_response: bool = True  # and the shares of bad cells
    normal_likelihood: bool = True  # used in proportion to τ, the normality of the columns
    fewer_flags_for_many_rows: bool = True
    tuning_for_new_rows: bool = True


@dataclass(frozen=True)
class ConditionalSettings:
    rounds: int = 3  # of searching with the response. Further ones only exchange a few flags.
    #: All are run if p / n, times the share of rows with an imputation, exceeds this. At twice
    #: this, a single round leaves the slopes' error some 5% larger.
    imputation_error: float = 0.05
    steps_a_round: int = 4  # of the regression, which need not converge before the flags do

    #: The least share of bad responses. It bounds how much one residual can say about a cell.
    bad_responses: float = 0.03
    #: A cell that multiplies the response's likelihood by exp of this is true, however unusual.
    clearing_log_ratio: float = 5.0
    #: The most that many rows lower the log odds. With more, the errors that stay bias the fit.
    most_offset: float = 3.0

    #: The fits with normal and with heavy noise disagree if a slope differs by this many standard
    #: errors, and by this share of its size.
    disagreement: tuple[float, float] = (5.0, 0.25)
    #: With fewer rows than this beyond the coefficients, a few can lie near a wrong plane. The fit
    #: then starts from least squares, unless the resistant fit gains more than chance would give.
    few_spare_rows: int = 10
    #: A trusted response has its full weight up to this many times the noise, and then Huber's.
    trusted_corner: float = 3.0
    #: From no slopes, a family's fit needs up to this many steps to reach a rare level's mean.
    first_steps: int = 20
    #: Rows are separated if a step without the prior moves their η by this much, and by the columns
    #: whose slopes move by this share of the most.
    separating_step: float = 0.5
    #: Standardised slopes this large come, as a rule, from noise in nearly collinear columns.
    wild_slope: float = 20.0
    exact_relation: float = 1e-3  # the tolerance, in spreads, under which one leaves only rounding
    #: In a noisy group the score is nearly a step, and its slope needs a wider bandwidth.
    smoothing: float = 0.8
    left_of_a_step: float = 0.1  # the error that remains after a Newton step, over its length
    most_rescaling: float = 4.0  # of σ² in one step, so that a poor start cannot collapse it

    #: The offsets to the log odds that are tried for new rows, each with the share by which it
    #: must cut the error to be chosen. If the responses cannot tell them apart, the choice is -2.
    new_row_offsets: tuple[tuple[float, float], ...] = (
        *((3.0, 0.012), (2.0, 0.009), (1.0, 0.006), (0.0, 0.004)),
        *((-2.0, 0.0), (-5.0, 0.005), (-10.0, 0.015), (-inf, 0.03)),
    )
    #: The same for a family. Its predictions weigh a cell's two states, so they start at 0.
    family_offsets: tuple[tuple[float, float], ...] = (
        *((0.0, 0.0), (-2.0, 0.005), (-5.0, 0.01), (-10.0, 0.02)),
    )
    #: An offset may be 1 + τ times this at most, as a heavy tail would lose many true values.
    normal_offset: float = 3.0
    #: From this τ the odds are about right, and the training rows would only overstate their
    #: margin. So the offset is the usual one, unless the responses cleared this share of the flags.
    normal_enough: float = 0.9
    few_cleared: float = 0.2
    usual_offset: float = -2.0
    #: The rows and the cells that choose it. They hold some thousand errors, if there are many.
    tuning_rows: int = 2000
    tuning_cells: int = 200_000


SETTINGS = ConditionalSettings()


@dataclass(frozen=True)
class PanelSettings:
    first_steps: int = 8  # of Huber's fit. Each halves what an outlier does to its level.
    last_steps: int = 10  # for the effects alone, at most, until none moves by this much noise
    settled: float = 0.02
    #: For the demeaning, relative to a column's size; and for one of the many steps of the effects.
    tolerance: float = 1e-8
    rough_tolerance: float = 1e-3
    least_variation: float = 1e-6  # of a column's size, under which the effects absorb it
    least_size: float = 0.1  # of a residual over the noise, when its logarithm is taken
    prior_rows: float = 5.0  # A level's noise is shrunk as if it had so many more of the usual one.
    trace: float = 1e-9  # stands in for a weight or a mean of 0


PANELS = PanelSettings()
