"""Opening a saved prior of any kind."""

from typing import Any

from patchops._runtime import storage
from patchops.denoisers.cascade import PatchCascade
from patchops.priors.dictionary import DictionaryPrior
from patchops.priors.exemplar import ExemplarPrior
from patchops.priors.mixture import GaussianMixturePrior
from patchops.priors.ridge import RidgePrior

KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (DictionaryPrior, ExemplarPrior, GaussianMixturePrior, PatchCascade, RidgePrior)
}


def load_prior(path: storage.PathLike) -> Any:
    """Return the prior that a file holds."""
    kind = str(storage.read(path, None, (), storage.MAX_BYTES)["kind"])
    if kind not in KINDS:
        raise ValueError(f"{path} holds a {kind}, which is unknown here; upgrade patchops.")
    return KINDS[kind].load(path)
