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
        self.dtype, self.size, self.power = working_dtype([operator]), operator.shape[0], power
        is_single = operator.dtype.kind in "fc" and np.finfo(operator.dtype).bits < 64
        self.tolerance = _NOISE_IN_SINGLE if is_single else _NOISE_IN_DOUBLE
        """The relative error that is put down to the operator's own rounding."""
        self._lock = threading.Lock()

        probes = np.random.default_rng(0).standard_normal((self.size, _PROBES)).astype(self.dtype)
        forward = self._working_form(operator.matvec, operator.matmat, probes)
        if forward is None:
            raise InputError(f"coefficient {power} is an operator without a matvec")
        self._forward, self._adjoint = forward, None
        image = self.times(probes)
        symmetric_part, skew_part, whole = self._balanced_parts(probes, image)
        self.is_skew = symmetric_part <= FACTOR_ROUNDING * whole
        if self.is_skew:
            return
        self._adjoint = self._working_form(operator.rmatvec, operator.rmatmat, probes)
        if self._adjoint is not None:
            mismatch = frobenius_norm(self.transpose_times(probes).T @ probes - probes.T @ image)
            if mismatch > self.tolerance * frobenius_norm(image) * _PROBES**0.5:
                raise InputError(f"coefficient {power}: rmatvec is not the conjugate transpose of matvec")
        elif symmetric_part <= self.tolerance * whole:
            self.is_skew = True
        elif skew_part > FACTOR_ROUNDING * whole:
            raise InputError(
                f"coefficient {power} is an operator that is not skew-symmetric or symmetric, so its "
                "transpose is needed: give it an rmatvec (the conjugate transpose)"
            )

    def times(self, block: Array) -> Array:
        """P @ block, in a new array."""
        return self._call(self._forward, block)

    def transpose_times(self, block: Array) -> Array:
        """Pᵀ @ block, in a new array."""
        if self._adjoint is not None:
            return self._call(self._adjoint, block.conj()).conj()
        return -self.times(block) if self.is_skew else self.times(block)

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

    def _call(self, product: Product, block: Array) -> Array:
        """A product that the caller owns."""
        with self._lock:
            image = np.asarray(product(block.copy()))
            if image.shape != block.shape:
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

    def _working_form(self, on_vector: Product, on_block: Product, probes: Array) -> Product | None:
        """The product with a block, if the operator has one that agrees with that with a vector.

        SciPy's stand-in for a missing matmat passes m×1 arrays, which many a matvec gets silently wrong.
        """

        def by_columns(block: Array) -> Array:
            out = None
            for index, column in enumerate(block.T):
                image = on_vector(column.copy())
                out = np.empty(block.shape, np.result_type(image, block)) if out is None else out
                out[:, index] = image
            return np.asarray(out)

        pair = probes[:, :2]
        try:
            expected = self._call(by_columns, pair)
        except NotImplementedError:
            expected = None
        try:
            found = self._call(on_block, pair)
        except Exception:
            return None if expected is None else by_columns
        if expected is None or frobenius_norm(found - expected) <= self.tolerance * frobenius_norm(expected):
            return on_block
        return by_columns
