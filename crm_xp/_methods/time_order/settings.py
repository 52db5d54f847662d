"""The tuning of the search for faults in time. Sizes are in a column's standard deviations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TimeSettings:
    fewest_rows: int = 40  # in the usual unit. Shorter series are a panel.
    learning_rows: int = 20_000
    #: A long log is searched in stretches of rows, each with a margin that holds the longest run.
    stretch: int = 2**15
    margin: int = 2**11
    passes: int = 2  # The second sees the faults that others in their rows had hidden.

    # The relations between the columns
    #: The changes over so many steps give the regressions for the jumps and for gaps of up to
    #: twice that length. Slow changes are shared far more than quick ones.
    lags: tuple[int, ...] = (1, 4, 16, 128)
    clipping: float = 2.0  # times its 90% quantile, past which a change's row loses weight
    ridge: float = 0.01  # so that twin sensors leave each other some noise
    most_bend: float = 3.0  # of another column, that a filled cell follows. More may be a fault.

    # Jumps
    block: int = 64  # rows, whose 85% quantile is the local scale
    quantile: float = 0.85
    quiet_share: float = 0.5  # of a column's usual scale, under which the local one never falls
    least_jump: float = 3.0  # local scales, for a candidate
    shared_jump: float = 3.5  # In another column, a larger jump makes a row's changes less sure.
    dof: float = 4.0  # of the t density of a good jump

    # Spikes, offsets and drifts
    far_spike: float = 10.0  # No process goes so far and returns within one row.
    partners: int = 8  # later jumps that are tried as the end of an offset
    longest: int = 1000  # rows of an offset
    #: The prior log odds against a spike, and against an offset or a drift. Those of a run fall
    #: with the logarithm of its length, and those of any fault with that of a small size.
    prices: tuple[float, float, float] = (11.0, 10.0, 13.0)
    per_length: float = 1.0
    usual_size: float = 1.0
    per_size: float = 4.0
    level_weight: float = 2.0  # The levels in a run count as so many independent ones.
    #: The log odds from one jump of a run are at most this, so that its levels must agree too.
    most_surprise: float = 12.0
    drift_lengths: tuple[int, ...] = (50, 75, 110, 160, 230, 330, 480)
    drift_stride: int = 5  # rows between the levels that are compared with a ramp
    drift_weight: float = 4.0  # as `level_weight`, for a drift
    drift_size: float = 2.0  # as `usual_size`. Slow changes of the process are larger than jumps.
    least_rise: float = 0.3  # of a drift's size, by which the column itself must have moved
    #: A jump of so many scales is no chance. If nothing undoes it, it is a step, and a run's odds
    #: fall by `per_habit` times the logarithm of one plus such steps in `habit_rows` rows.
    sure_jump: float = 6.0
    per_habit: float = 6.0
    habit_rows: float = 2000.0
    low_range: float = 0.25  # around a column's 5% quantile, in which a total that resets lands
    most_disagreement: float = 3.0  # of a subtraction with the filled value, in that one's errors
    faint_share: float = 0.1  # of a drift's size, under which its cells are kept

    # Stuck readings
    shortest_stuck: int = 6
    near_runs: int = 30  # on each side, whose lengths are the usual ones
    per_stuck_length: float = 4.0  # log odds, for each factor of e over the usual length
    stuck_price: float = 9.0
    resting_runs: int = 4  # A value with so many long runs is one at which the column rests.

    # Live rows
    memory: int = 256  # rows, after which a jump that has lasted is taken for the new level
    live_margin: float = 1.5  # times the longest run and the largest jump among the good cells
    live_quantile: float = 0.999  # of the good jumps, which stands for the largest
    wild_change: float = 5.0  # times the widest good value, which no other column can excuse
    least_live_jump: float = 8.0  # scales


SETTINGS = TimeSettings()
