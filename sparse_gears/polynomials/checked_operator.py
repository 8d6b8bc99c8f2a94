"""A user's LinearOperator, called so that its faults are named and cannot spread."""

import threading
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..linalg.tall import frobenius_norm
from ..runtime.errors import InputError
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from .checks import working_dtype

Product = Callable[[Array], Array]

_PROBES = 4  # The form XᵀPX then has 16 entries, which will not all be small by chance.
# An operator may solve or transform inside, so half of the digits of its dtype may be noise.
_NOISE_IN_SINGLE, _NOISE_IN_DOUBLE = 1e-4, 1e-8


class CheckedOperator:
    """Products with P and with Pᵀ. Random probes find whether P is skew, and whether its rmatvec is right.

    The operator need not be safe for threads, and is never given a block that it could spoil.
    """

    def __init__(self, operator: LinearOperator, power: int) -> None:
        self.dtype, self.shape, self.power = working_dtype([operator]), operator.shape, power
        is_single = operator.dtype.kind in "fc" and np.finfo(operator.dtype).bits < 64
        self.tolerance = _NOISE_IN_SINGLE if is_single else _NOISE_IN_DOUBLE
        """The relative error that is put down to the operator's own rounding."""
        self._lock = threading.Lock()

        p, q = self.shape
        probes = self._probes(q)
        forward = self._working_form(operator.matvec, operator.matmat, probes, p)
        if forward is None:
            raise InputError(f"coefficient {power} is an operator without a matvec")
        self._forward, self._adjoint = forward, None
        image = self.times(probes)
        if p != q:
            self.is_skew = False
            self._adjoint = self._checked_adjoint(operator, probes, image)
            if self._adjoint is None:
                raise _without_transpose(power, "square")
            return
        symmetric_part, skew_part, whole = self._balanced_parts(probes, image)
        self.is_skew = symmetric_part <= FACTOR_ROUNDING * whole
        if self.is_skew:
            return
        self._adjoint = self._checked_adjoint(operator, probes, image)
        if self._adjoint is None:
            self.is_skew = symmetric_part <= self.tolerance * whole
            if not self.is_skew and skew_part > FACTOR_ROUNDING * whole:
                raise _without_transpose(power, "skew-symmetric or symmetric")

    def times(self, block: Array) -> Array:
        """P @ block, in a new array."""
        return self._call(self._forward, block, self.shape[0])

    def transpose_times(self, block: Array) -> Array:
        """Pᵀ @ block, in a new array."""
        if self._adjoint is not None:
            return self._call(self._adjoint, block.conj(), self.shape[1]).conj()
        return -self.times(block) if self.is_skew else self.times(block)

    def _probes(self, length: int) -> Array:
        """They are real, and the same at each call."""
        return np.random.default_rng(0).standard_normal((length, _PROBES)).astype(self.dtype)

    def _checked_adjoint(self, operator: LinearOperator, X: Array, PX: Array) -> Product | None:
        """The product with Pᴴ, if the operator has one. It must satisfy (PᴴY)ᴴX = Yᴴ(PX)."""
        p, q = self.shape
        Y = X if p == q else self._probes(p)
        adjoint = self._working_form(operator.rmatvec, operator.rmatmat, Y, q)
        if adjoint is not None:
            mismatch = frobenius_norm(self._call(adjoint, Y, q).conj().T @ X - Y.T @ PX)
            if mismatch > self.tolerance * frobenius_norm(PX) * _PROBES**0.5:
                raise InputError(
                    f"coefficient {self.power}: rmatvec is not the conjugate transpose of matvec"
                )
        return adjoint

    def _balanced_parts(self, probes: Array, image: Array) -> tuple[float, float, float]:
        """Estimates of the norms of the symmetric part, the skew part and the whole of DPD, in one unit.

        D scales by the inverse square roots of the rows' lengths, so that a small block weighs as much as a
        large one. The form XᵀDPDX has the symmetry of P, and needs no product with Pᵀ.
        """
        lengths = abs(image).max(axis=1, keepdims=True)
        if not lengths.any():
            return 0.0, 0.0, 0.0
        D = np.maximum(lengths, lengths[lengths > 0].min()) ** -0.5
        balanced_image = D * self.times(D * probes)
        form = probes.T @ balanced_image
        whole = frobenius_norm(balanced_image) * _PROBES**0.5
        return frobenius_norm(form + form.T) / 2, frobenius_norm(form - form.T) / 2, whole

    def _call(self, product: Product, block: Array, height: int) -> Array:
        """A product of that many rows, which the caller owns."""
        with self._lock:
            image = np.asarray(product(block.copy()))
            if image.shape != (height, block.shape[1]):
                raise InputError(
                    f"coefficient {self.power} gave shape {image.shape} for a block of shape {block.shape}"
                )
            if image.dtype.kind == "c" and self.dtype.kind != "c":
                # An FFT leaves imaginary parts of the size of rounding.
                if frobenius_norm(image.imag) > self.tolerance * frobenius_norm(image.real):
                    raise InputError(f"coefficient {self.power} has a real dtype, but complex products")
                image = image.real
            image = np.array(image, self.dtype, order="C")
        if not np.isfinite(image).all():
            raise InputError(f"coefficient {self.power} gave a product with NaN or infinity")
        return image

    def _working_form(
        self, on_vector: Product, on_block: Product, probes: Array, height: int
    ) -> Product | None:
        """The product with a block, if the operator has one that agrees with that with a vector.

        SciPy's stand-in for a missing matmat passes m×1 arrays, which many a matvec gets silently wrong.
        """

        def by_columns(block: Array) -> Array:
            out = None
            for index, column in enumerate(block.T):
                image = on_vector(column.copy())
                if out is None:
                    out = np.empty((height, block.shape[1]), np.result_type(image, block))
                out[:, index] = image
            return np.asarray(out)

        pair = probes[:, :2]
        try:
            expected = self._call(by_columns, pair, height)
        except NotImplementedError:
            expected = None
        try:
            found = self._call(on_block, pair, height)
        except Exception:
            return None if expected is None else by_columns
        if expected is None or frobenius_norm(found - expected) <= self.tolerance * frobenius_norm(expected):
            return on_block
        return by_columns


def _without_transpose(power: int, lacking: str) -> InputError:
    return InputError(
        f"coefficient {power} is an operator that is not {lacking}, so its transpose is needed: give it an "
        "rmatvec (the conjugate transpose)"
    )
