"""The skew part of a LinearOperator."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..arithmetic.tall import frobenius_norm
from ..runtime.errors import InputError, InputWarning, warn
from ..runtime.types import Array, Matrix
from .checks import working_dtype
from .composed import SkewPart
from .streaming import slices

Product = Callable[[Array], Array]

_PROBES = 4
_BLOCK_ENTRIES = 1 << 20
_COPIES = 6  # of a block, while its two halves are formed
_ENTRIES_PER_ROW = 16  # a guess at what a product costs
_ROUNDING = 1e-13  # a symmetric part this small, relative to P, is not there
_PATIENCE_SECONDS = 60


class OperatorPart(SkewPart):
    """Kx = (Px − Pᵀx)/2, or Px alone if random probes find P skew.

    The operator need not be safe for threads, and is never given a block that it could spoil.
    """

    has_entries = False

    def __init__(self, operator: LinearOperator, power: int, limit: int) -> None:
        self.dtype, self.size, self._power = working_dtype([operator]), operator.shape[0], power
        self.entry_count = self.size * min(self.size, _ENTRIES_PER_ROW)
        entries = min(_BLOCK_ENTRIES, limit // (_COPIES * self.dtype.itemsize))
        self.block_width = max(1, entries // self.size)
        is_single = operator.dtype.kind in "fc" and np.finfo(operator.dtype).bits < 64
        self.tolerance = 1e-4 if is_single else 1e-8
        """The relative error that is put down to the operator's own rounding."""
        self._lock = threading.Lock()

        probes = np.random.default_rng(0).standard_normal((self.size, _PROBES)).astype(self.dtype)
        forward = self._working_form(operator.matvec, operator.matmat, probes)
        if forward is None:
            raise InputError(f"coefficient {power} is an operator without a matvec")
        self._forward, self._adjoint = forward, None
        image = self._call(forward, probes)
        sketch, scale = probes.T @ image, frobenius_norm(image) * math.sqrt(_PROBES)
        asymmetry = frobenius_norm(sketch + sketch.T) / 2
        if asymmetry <= _ROUNDING * scale:
            return
        self._adjoint = self._working_form(operator.rmatvec, operator.rmatmat, probes)
        if self._adjoint is None:
            if asymmetry > self.tolerance * scale:
                raise InputError(
                    f"coefficient {power} is an operator that is not skew-symmetric, so its skew part needs "
                    "the transpose: give it an rmatvec (the conjugate transpose)"
                )
        elif (
            frobenius_norm(self._call(self._adjoint, probes).conj().T @ probes - sketch)
            > self.tolerance * scale
        ):
            raise InputError(f"coefficient {power}: rmatvec is not the conjugate transpose of matvec")

    def product(self, block: Array) -> Array:
        if self._adjoint is None:
            return self._call(self._forward, block)
        return self.halves(block)[0]

    def halves(self, block: Array) -> tuple[Array, Array]:
        """K @ block and (P − K) @ block."""
        image = self._call(self._forward, block)
        if self._adjoint is None:
            return image, np.zeros_like(image)
        mirrored = self._call(self._adjoint, block.conj()).conj()
        image *= 0.5
        mirrored *= 0.5
        return image - mirrored, np.add(image, mirrored, out=image)

    def norms(self) -> tuple[float, float]:
        return self._norms

    @cached_property
    def _norms(self) -> tuple[float, float]:
        """From the products with all m columns of the identity."""
        total, began = np.zeros(2), time.monotonic()
        blocks = slices(self.size, self.block_width)
        for done, columns in enumerate(blocks, 1):
            identity = np.eye(self.size, columns.stop - columns.start, -columns.start, self.dtype)
            total = np.hypot(total, [frobenius_norm(half) for half in self.halves(identity)])
            if done == 3 and (seconds := (time.monotonic() - began) * len(blocks) / done) > _PATIENCE_SECONDS:
                warn(
                    f"the norm of coefficient {self._power} takes {self.size} products with it, about "
                    f"{seconds / 60:.0f} min; pass norm= to skip them",
                    InputWarning,
                )
        return float(total[0]), float(total[1])

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        raise NotImplementedError(f"coefficient {self._power} is an operator, and has no entries to give")

    def _call(self, product: Product, block: Array) -> Array:
        """A product that the caller owns."""
        with self._lock:
            image = np.asarray(product(block.copy()))
            if image.shape != block.shape:
                raise InputError(
                    f"coefficient {self._power} gave shape {image.shape} for a block of shape {block.shape}"
                )
            if image.dtype.kind == "c" and self.dtype.kind != "c":
                # An FFT leaves imaginary parts of the size of rounding.
                if frobenius_norm(image.imag) > self.tolerance * frobenius_norm(image.real):
                    raise InputError(f"coefficient {self._power} has a real dtype, but complex products")
                image = image.real
            image = np.array(image, self.dtype, order="C")
        if not np.isfinite(image).all():
            raise InputError(f"coefficient {self._power} gave a product with NaN or infinity")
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
