"""Put past steps into the state of logs."""

from dataclasses import replace

from ..._base._limits import check_numbers
from ...data._form import Form, history
from ._logs import Logs


def delayed(logs: Logs, form: Form) -> Logs:
    """`logs`, which have no delays, with the windows of `form` for states."""
    if not any(form):
        return logs
    rows = sum(log.mask.shape[1] for log in logs.each)
    check_numbers("delays", rows, form.window.size(*logs.dims))
    each, about = [form.rows(log) for log in logs.each], []
    for log, new, entry in zip(logs.each, each, logs.about, strict=True):
        if not (kept := int(new.mask.sum())):
            raise ValueError(
                f"{entry['file'] or entry['name']}: expected {1 + sum(form)} transitions in a row, "
                f"for {form.delays} delays{' and feedthrough' * form.feedthrough}, found at most "
                f"{int(history(log).max()) + 1}"
            )
        dropped = entry["dropped"] | {"no history for delays": entry["transitions"] - kept}
        about.append(entry | {"transitions": kept, "dropped": dropped})
    return replace(logs, each=each, about=about, form=form)
