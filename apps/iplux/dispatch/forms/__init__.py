"""The forms of a grid's equations. Each supplies the same few parts of one `Formulation`."""

from iplux.dispatch.forms.ac import AC
from iplux.dispatch.forms.copper import Copper
from iplux.dispatch.forms.dc import DC
from iplux.dispatch.forms.formulation import Formulation
from iplux.dispatch.options import Options
from iplux_core import InputError

FORMS: dict[str, type[Formulation]] = {"dc": DC, "ac": AC, "copper": Copper}


def choose(options: Options) -> type[Formulation]:
    """The form that the options ask for, if it takes all of them."""
    if options.model not in list(FORMS):
        raise InputError(f"model must be {' or '.join(FORMS)}, not {options.model!r}.")
    form = FORMS[options.model]
    for name, default, refusal in (
        ("branch_model", "matpower", "the AC model has only one branch model. Leave --branch-model out."),
        ("losses", False, "quadratic losses belong to the copper model. Add --model copper."),
        ("contingencies", None, "contingencies belong to the DC model. Leave --model out."),
    ):
        given = getattr(options, name)
        if name not in form.takes and given is not None and (default is None or given != default):
            raise InputError(refusal)
    return form
