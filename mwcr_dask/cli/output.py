"""What commands share once their flags are parsed: the cluster, and where results go."""

import contextlib
import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ..errors import CheckpointError, InputError
from .flags import Running, Showing


@contextlib.contextmanager
def client_for(running: Running) -> Iterator[Any]:
    if running.scheduler is None:
        yield None
        return
    from ..execution.connection import connect

    with connect(running.scheduler) as client:
        yield client


def check_outputs(showing: Showing, data: str | None = None) -> None:
    if showing.output:
        from ..results.export import check_destination

        for path in showing.output:
            check_destination(path, data)


def finish_check(running: Running, description: Any) -> None:
    if running.checkpoint is not None:
        from ..execution.checkpoint import stored_description
        from ..execution.checkpoint.differences import differences

        stored = stored_description(running.checkpoint)
        if stored is not None and (found := differences(stored, description)):
            raise CheckpointError(
                f"The checkpoint {running.checkpoint} belongs to another run: {'; '.join(found)}. "
                "Repeat that run's settings, or name another checkpoint."
            )
    print("The analysis is ready to run.", file=sys.stderr)


def print_json(record: Any) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def show(result: Any, showing: Showing, printed: bool = False) -> None:
    """Neither a file that fails nor a closed pipe costs the other outputs."""
    options = {"exponentiate": True} if showing.exponentiate else {}
    try:
        if showing.json and not printed:
            print_json(result.to_dict())
        elif not printed:
            print(result.summary(**options))
        # A summary on a terminal has just shown these.
        if showing.json or not sys.stdout.isatty():
            for caution in result._cautions():
                warnings.warn(caution, stacklevel=1)
    finally:
        _save_all(result, showing.output, options)


def _save_all(result: Any, paths: tuple[str, ...], options: dict[str, bool]) -> None:
    errors = []
    for path in paths:
        try:
            result.save(path, **options)
        except InputError as error:
            errors.append(str(error))
    if errors:
        raise InputError(" ".join(errors))
