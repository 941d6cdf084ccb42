"""The terms and names of the coefficients of a model with classes."""

from dataclasses import replace

import numpy as np

from panelcount.formula.design import Design
from panelcount.numerics.likelihoods.mixture import ClassIndex


def class_coefficients(design: Design, index: ClassIndex) -> Design:
    """Repeat each class's own terms under its name, and add those of the log odds of membership."""
    if index.k == 1:
        return design
    terms, names = [], np.empty(index.size - index.n_nuisance, dtype=object)
    for number, places in enumerate(index.places):
        for term in design.terms:
            own, first = bool(index.own[term.first]), int(places[term.first])
            prefix, owner = (f"class{number}:", number) if own else ("", None)
            if own or number == 0:
                terms.append(replace(term, name=prefix + term.name, first=first, owner=owner))
                names[terms[-1].columns] = [prefix + name for name in design.names[term.columns]]
    varying = {
        prefix + smooth: prefix + by
        for prefix in ("", *(f"class{number}:" for number in range(index.k)))
        for smooth, by in design.varying.items()
        if prefix + smooth in {term.name for term in terms}
    }
    auxiliary = design.auxiliaries["membership"]
    for number, places in enumerate(index.logits, 1):
        prefix = f"membership[class{number}]:"
        names[places] = [prefix + name for name in auxiliary.names]
        terms += [
            replace(term, name=prefix + term.name, first=int(places[term.first]), logit=True)
            for term in auxiliary.terms
        ]
    terms.sort(key=lambda term: term.first)
    return replace(design, terms=terms, names=list(names), varying=varying)
