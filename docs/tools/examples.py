"""Run a page's examples, and renew its printed output and pictures: `python -m docs.tools.examples PAGE...`.

A `python` block's output is the `text` block right after it. Pictures are the .png files that the examples
save, and go to docs/pictures/.
"""

import contextlib
import io
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

PICTURES = Path(__file__).parents[1] / "pictures"
_EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.S | re.M)
_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# These lines of a summary depend on the machine: steps, seconds, and the order among equally large changes.
_UNSTABLE = re.compile(r"^(work|in rows|in columns|in entries) .*$", re.M)
_AGREEMENT = 1e-4  # relative; a converged distance is far better than this on any machine


def run(text: str, name: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each example of the page with what it prints. They share their variables, and the current folder."""
    namespace = {"__name__": "__main__"}
    for example in _EXAMPLE.finditer(text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], name, "exec"), namespace)
        yield example, printed.getvalue()


def agree(shown: str, printed: str) -> bool:
    """Whether the words are the same, and the numbers are but for one unit in their last digit."""
    first, second = (_NUMBER.split(_UNSTABLE.sub(r"\1", text)) for text in (shown, printed))
    if [words.split() for words in first[::2]] != [words.split() for words in second[::2]]:
        return False
    return all(
        math.isclose(float(a), float(b), rel_tol=_AGREEMENT, abs_tol=1.01 * min(_unit(a), _unit(b)))
        for a, b in zip(first[1::2], second[1::2], strict=True)
    )


def _unit(number: str) -> float:
    return 10.0 ** int(Decimal(number).as_tuple().exponent)


def renew(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        examples = list(run(text, page.name))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PICTURES)
    for example, printed in reversed(examples):
        if example["output"] is not None:
            text = text[: example.start("output")] + printed + text[example.end("output") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    for argument in sys.argv[1:]:
        renew(Path(argument))
