"""What a cross-validated fit passes on to its splitter and its scorer, with metadata routing or without."""

from typing import Any, NamedTuple

from sklearn import get_config
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)


class Metadata(NamedTuple):
    """The keyword arguments of `split`, and those of the scorer, for all the rows."""

    split: dict[str, Any]
    score: dict[str, Any]


def router_of(estimator: Any, splitter: Any, scorer: Any) -> MetadataRouter:
    """Return the routes from an estimator's `fit`. The scorer may be None."""
    router = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    router.add(splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split"))
    return router.add(scorer=scorer, method_mapping=MethodMapping().add(caller="fit", callee="score"))


def routed(
    estimator: Any, splitter: Any, scorer: Any, sample_weight: Any, groups: Any, params: dict[str, Any]
) -> Metadata:
    """Share out the arguments of `fit`. The scorer gets the weights unless it has said otherwise."""
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    if not get_config()["enable_metadata_routing"]:
        for name in params:
            raise TypeError(f"fit takes {name} only under sklearn.set_config(enable_metadata_routing=True)")
        return Metadata({"groups": groups}, weights)

    of_splitter, of_scorer = map(get_routing_for_object, (splitter, scorer))
    own = weights if groups is None else weights | {"groups": groups}
    asked = of_splitter.consumes("split", own) | of_scorer.consumes("score", own)
    routes = process_routing(estimator, "fit", **params, **{name: own[name] for name in asked})
    has_no_wish = of_scorer.score.requests.get("sample_weight") is None
    split = {"groups": groups} | routes["splitter"]["split"]
    return Metadata(split, (weights if has_no_wish else {}) | routes["scorer"]["score"])
