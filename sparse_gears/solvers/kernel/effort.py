"""Counting work without a clock, so that budgets do not make the answer depend on the machine."""

from collections.abc import Sequence

import numpy as np

from ...coefficients.protocol import Coefficients
from ...runtime.types import Array

# Work is in units of about a second on one core of a desktop processor.
_CALL = 1e-4
_ENTRY = 6e-10  # an entry of K, read
_ENTRY_BY_COLUMN = 6e-11  # and multiplied by one more column
_NUMBER = 9e-9  # a number of the product, in the dense algebra that follows a pass
_NUMBER_BY_COLUMN = 2e-10


class MeteredCoefficients:
    """Products with K/‖K‖, with a count of the passes and of the work done on them."""

    def __init__(self, K: Coefficients) -> None:
        self.coefficients = K
        self.size, self.degree = K.size, K.degree
        self.passes = self.iterations = 0
        self.work = 0.0

    def multiply(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        product = self.coefficients.multiply(block, spans)
        width = product.shape[1] / (self.degree + 1)
        work = self.coefficients.entry_count * (_ENTRY + _ENTRY_BY_COLUMN * width)
        work += product.size * (_NUMBER + _NUMBER_BY_COLUMN * width)
        self.passes += 1
        self.work += _CALL + work * product.itemsize / 8
        return product

    def convolve(self, vectors: Array, columns: int) -> Array:
        """K(λ)x(λ) for x with that many columns. Coefficients stand side by side in ascending powers."""
        product, width = self.multiply(vectors), vectors.shape[1]
        if width == columns:
            return product
        image = np.zeros((self.size, width + self.degree * columns), product.dtype)
        for power in range(self.degree + 1):
            image[:, power * columns :][:, :width] += product[:, power * width :][:, :width]
        return image

    def correlate(self, image: Array, columns: int) -> Array:
        """The adjoint of `convolve`."""
        width = image.shape[1] - self.degree * columns
        spans = [slice(power * columns, power * columns + width) for power in range(self.degree + 1)]
        product = self.multiply(image.conj(), spans)
        total = -product[:, :width]  # Kᴴ = −conj(K)
        for power in range(1, self.degree + 1):
            total -= product[:, power * width :][:, :width]
        return total.conj()

    def forward(self, block: Array) -> Array:
        """`convolve` as a matrix: each column of `block` holds all coefficients of one vector."""
        return self.convolve(block.reshape(self.size, -1), block.shape[1]).reshape(-1, block.shape[1])

    def adjoint(self, block: Array) -> Array:
        return self.correlate(block.reshape(self.size, -1), block.shape[1]).reshape(-1, block.shape[1])
