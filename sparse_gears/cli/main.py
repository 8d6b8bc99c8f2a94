"""Running a command: messages instead of tracebacks, signals, and the exit status."""

import ctypes
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any

from ..runtime.errors import InputError, printable
from . import exit_codes
from .parser import parse_arguments


def main(argv: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal can show ‖ and λ
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    with _noting_signals() as received, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        try:
            from .commands import COMMANDS

            with _printing_to_stderr():
                report = COMMANDS[arguments.command](arguments)
            if not report.failures:
                _show(json.dumps(report.fields) if arguments.json else report.text)
            elif arguments.json:  # a script must not take it for success, so standard output stays empty
                _tell(f"the figures were {json.dumps(report.fields)}")
            else:
                _show(report.text)
            for failure in report.failures:
                _tell(f"error: {failure}")
            status = exit_codes.BAD_INPUT if report.failures else report.status
        except (InputError, OSError, MemoryError) as error:
            _tell(f"error: {str(error) or 'out of memory'}")
            return exit_codes.BAD_INPUT
        except KeyboardInterrupt:
            _tell("interrupted")
            status = exit_codes.SIGNALLED + signal.SIGINT
    return exit_codes.SIGNALLED + received[0] if received else status


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _tell(message: str) -> None:
    print(f"sparse-gears: {printable(message)}", file=sys.stderr)


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """What a library prints must not mix with the JSON. SuperLU prints from C, past `sys.stdout`."""
    with ExitStack() as restoring, redirect_stdout(sys.stderr):
        with suppress(OSError):  # Either descriptor may be closed.
            kept = os.dup(1)
            restoring.callback(os.close, kept)
            restoring.callback(os.dup2, kept, 1)
            restoring.callback(ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush, None)
            os.dup2(2, 1)
        yield


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Treat SIGTERM as Ctrl-C, so that both keep the best answer."""
    received: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    earlier = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
