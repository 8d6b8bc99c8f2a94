"""The kernel route: bound the rank by prescribing a kernel, which suits ranks near m at any size."""

from .iterate import KernelIterate
from .route import kernel_iterates
from .workspace import kernel_memory

__all__ = ["KernelIterate", "kernel_iterates", "kernel_memory"]
