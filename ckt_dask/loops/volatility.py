"""The recursion of one variable's variance: Glosten, Jagannathan and Runkle's GARCH.

As in Engle and Lee's component model, it returns to a level that itself drifts slowly.
"""

from ckt_dask.loops.compiled import Array, compiled

# The level's half-life is a year of trading days. A shorter one forgets the last crisis too soon,
# and a longer one lags behind a lasting change. Set on stocks up to 2019.
_LEVEL_RATE = 1 - 0.5 ** (1 / 250)
# A square counts as at most so many variances. With more, one misprint or one jump inflates the
# following months, and with less, a crash is followed too slowly. Set likewise.
_MOST_NEWS = 25.0


@compiled
def follow_variance(
    variances: Array, state: Array, rates: Array, residuals: Array, weight: Array, time: Array
) -> None:
    """Fill in each row's variance, as the earlier times foretell it. The rows are in time order.

    `state` has the next variance and the level, and is advanced in place. The `rates` are the
    persistence, the weight of the news, the excess of a fall's over a rise's, and the level's share
    in what the variance returns to. The rest of that is 1. A time whose residuals are all NaN is
    as if it were not there.
    """
    persistence, of_news, of_falls, of_level = rates[0], rates[1], rates[2], rates[3]
    variance, level = state[0], state[1]
    total = squares = news = 0.0
    for row in range(len(residuals)):
        variances[row] = variance
        residual = residuals[row]
        if residual == residual:
            square = weight[row] * min(residual * residual, _MOST_NEWS * variance)
            total += weight[row]
            squares += square
            news += square * (1 + of_falls if residual < 0 else 1 - of_falls)
        is_last = row + 1 == len(residuals) or time[row + 1] != time[row]
        if is_last and total > 0:
            level += _LEVEL_RATE * (squares / total - level)
            usual = 1 + of_level * (level - 1)
            kept = (persistence - of_news) * variance
            variance = (1 - persistence) * usual + kept + of_news * news / total
            total = squares = news = 0.0
    state[0], state[1] = variance, level
