"""The tuning of the penalised regression."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PenalizedSettings:
    #: Added to the log odds for fitting. A false flag only discounts its row, whereas a missed one
    #: shrinks a slope.
    log_odds_offset: float = 1.5
    n_folds: int = 5  # as in scikit-learn
    #: Rows a column from which the folds' cross-products take less room than the table.
    tall: int = 12

    # The rounds that find the rows' weights need only a rough path.
    first_corner: float = 2.5  # scales of y from its median, within which the first weights are 1
    #: The first rounds take the noise for normal, unless under this share of the rows get less than
    #: half a weight. Normal noise gives 1% of them that.
    normal_rounds: int = 2
    few_low: float = 0.1
    most_rounds: int = 5
    scale_steps: int = 4  # of the fixed point for a heavy tail's scale, which leave a few percent
    settled_share: float = 0.02  # of the rows, whose weights may still move by a half
    rough_ratio: float = 0.64  # of successive penalties
    rough_tol: float = 1e-3
    rough_steps: int = 240

    #: The path's last penalty draws a warning if it wins and leaves this share of y's variation.
    unexplained: float = 0.01
    fine_ratio: float = 0.8  # of successive penalties on the last path
    block_ratio: float = (
        0.4  # spanned by penalties solved together. More overshoots into slow ones.
    )
    #: The smallest penalty over the largest. That of ridge takes effect more slowly.
    depth: float = 1e-4
    ridge_depth: float = 1e-13
    gain: float = 0.998  # A loss under this share of the best so far counts as a gain.
    patience: float = 0.1  # The path ends this far below the last gain. Spectra have long plateaus.
    rise: float = 1.03  # It also ends once the loss is this many times its minimum.

    #: The plain fit must beat the refitted one by this factor, as the smaller model is worth more.
    refit_margin: float = 1.12
    #: It keeps the refit from fitting rounding error, where repairs have made two columns equal.
    refit_ridge: float = 1e-9
    cost_of_search: float = 0.5  # of a column, in log(p). With 1, modest effects are lost.
    most_columns: int = 100  # A model with more, or with over a third of the rows, is not sparse.

    scoring_steps: int = 25  # for a family at one penalty. From the last one, two or three do.
    first_columns: int = 40  # The working set grows by this many, or by its own size, in a round.
    steps_between_checks: int = 15  # A check waits for the device. The spans double, three times.
    #: Steps of the power method for the largest curvature, and a margin for the error that is left.
    power_steps: int = 10
    curvature_margin: float = 1.15


SETTINGS = PenalizedSettings()
