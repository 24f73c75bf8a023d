"""Tables in Markdown, and CPU time."""

import time


def heading(title: str, *columns) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells) -> None:
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def timed(function, *arguments, **options):
    """The function's result, and its CPU seconds."""
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began
