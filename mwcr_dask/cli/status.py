"""`mwcr status`."""

from ..errors import InputError
from . import flags, output
from .flags import Showing


def status(store: str, /, *, showing: Showing = flags.ANY_SHOWING) -> None:
    """Show a checkpoint's progress and its result so far. The run may still be going on.

    Parameters
    ----------
    store
        The checkpoint's path or URL.
    """
    from ..api import load

    output.check_outputs(showing)
    found = load.status(store)
    if found.result is None and showing.output:
        raise InputError(f"{store} holds no result to write yet. Wait for the run's first save.")
    if showing.json:
        progress = {name: getattr(found, name) for name in ("kind", "done", "total", "updated")}
        record = {} if found.result is None else found.result.to_dict()
        output.print_json(record | {"complete": found.complete, "progress": progress})
    else:
        unit = "data sets" if found.kind == "simulation" else "outputations"
        share = f" of {found.total:,}" if found.total and not found.complete else ""
        saved = f", last saved {found.updated}" if found.updated else ""
        state = "Finished" if found.complete else "Unfinished"
        print(f"{state}: {found.done:,}{share} {unit}{saved}.\n")
    if found.result is not None:
        output.show(found.result, showing, printed=showing.json)
