"""The option family=, and the responses that it allows."""

from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from marreg._messages import listed
from marreg._typing import Floats
from marreg.fitting.families import Binomial, Family, Link, Poisson
from marreg.fitting.theta import ThetaMethod
from marreg.inputs.data.table import Table

_FAMILIES: dict[str, tuple[type[Family], Any]] = {
    "binomial": (Binomial, families.Binomial),
    "poisson": (Poisson, families.Poisson),
}


def read_family(given: Any) -> Family | None:
    """A name, or one of statsmodels' families with its link."""
    if given is None:
        return None
    for name, (own, theirs) in _FAMILIES.items():
        if given is theirs or (isinstance(given, str) and given.lower() == name):
            return own(Link(theirs().link))
        if isinstance(given, theirs):
            return own(Link(given.link))
    shown = repr(given) if isinstance(given, str) else type(given).__name__
    raise ValueError(
        'family must be "binomial", "poisson", or one of those families from statsmodels, such as '
        f"sm.families.Binomial(sm.families.links.Probit()); got {shown}. For any other response "
        "leave it out, and the errors' distribution is estimated."
    )


def theta_method_for(family: Family | None, asked: ThetaMethod) -> ThetaMethod:
    """The method to use. With a family, the default becomes maximum likelihood."""
    if family is None and asked == "ml":
        raise ValueError('theta_method="ml" needs family="binomial" or "poisson" in the model.')
    if family is not None and asked in ("ols", "wls"):
        raise ValueError(
            f"With a family, theta is estimated by maximum likelihood, not by {asked!r}. Leave "
            "theta_method out, or for least squares leave family= out."
        )
    return "ml" if family is not None and asked == "onestep" else asked


def family_to_save(given: Any) -> Any:
    """statsmodels' own links go by name, so that the file outlasts their classes."""
    family = read_family(given)
    if family is None or isinstance(given, str):
        return given
    link, name = family.link.function, type(family.link.function).__name__
    if getattr(links, name, None) is not type(link) or name == "CDFLink":
        return given
    saved = {"name": family.name, "link": name, "power": link.power if name == "Power" else None}
    if isinstance(link, links.NegativeBinomial):
        saved["alpha"] = link.alpha
    # A link whose attributes were set by hand is more than its name says.
    return saved if vars(saved_family(saved).link) == vars(link) else given


def saved_family(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    parameters = {key: saved[key] for key in ("power", "alpha") if saved.get(key) is not None}
    link = getattr(links, saved["link"])(**parameters)
    return _FAMILIES[saved["name"]][1](link, check_link=False)


def require_support(family: Family, responses: Floats, name: str, cases: Table) -> None:
    wrong = (responses < 0) | (responses > family.highest) | (responses != np.round(responses))
    if not wrong.any():
        return
    found = f"{name!r} holds {listed(np.unique(responses[wrong]))}, on {cases.describe(wrong)}"
    if isinstance(family, Binomial):
        raise ValueError(
            f'family="binomial" needs a yes/no response: 0 and 1, booleans, or two labels. '
            f"{found}. Set any codes for no answer to missing, and write the event on the left "
            "side, as in I(y == 1), with a row for each trial."
        )
    raise ValueError(
        f'family="poisson" needs counts: whole numbers from 0 up. {found}. For a rate, model the '
        'count with its exposure in a nonlinear formula, such as "y ~ years * exp(a + b*x)". For '
        "an amount, leave family= out."
    )
