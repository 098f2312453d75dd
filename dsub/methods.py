"""The samplers that take options, for `method=`."""

from dsub.samplers.elw import Elw
from dsub.samplers.mvrs import Mvrs
from dsub.samplers.scored import Scored

__all__ = ["Elw", "Mvrs", "Scored"]
