"""Sums that are carried in two doubles, `high + low`, which is about 32 digits."""

from pydsse.kernels.compiler import inline
from pydsse.kernels.lanes import Lanes, fma

#: The high and the low double of the real part, and then those of the imaginary part.
ComplexSum = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def add_product(
    high: Lanes, low: Lanes, scale: Lanes, x_high: Lanes, x_low: Lanes
) -> tuple[Lanes, Lanes]:
    """(high + low) + scale·(x_high + x_low), keeping the rounding errors in `low`."""
    product = scale * x_high
    product_error = fma(scale, x_low, fma(scale, x_high, -product))
    total = high + product
    rounded = total - high
    sum_error = (high - (total - rounded)) + (product - rounded)
    return total, low + (sum_error + product_error)


@inline
def no_sum() -> ComplexSum:
    return 0.0, 0.0, 0.0, 0.0


@inline
def add_complex_product(
    total: ComplexSum, a_re: float, a_im: float, b_re: Lanes, b_im: Lanes
) -> ComplexSum:
    """total + a·b."""
    re_high, re_low, im_high, im_low = total
    re_high, re_low = add_product(re_high, re_low, a_re, b_re, 0.0)
    re_high, re_low = add_product(re_high, re_low, -a_im, b_im, 0.0)
    im_high, im_low = add_product(im_high, im_low, a_re, b_im, 0.0)
    im_high, im_low = add_product(im_high, im_low, a_im, b_re, 0.0)
    return re_high, re_low, im_high, im_low
