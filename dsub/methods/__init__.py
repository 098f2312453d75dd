"""Ways to fit, each a short chain of steps on the one pipeline."""

from dsub.methods.elw import Elw
from dsub.methods.mvrs import Mvrs
from dsub.methods.scored import Scored

__all__ = ["Elw", "Mvrs", "Scored"]
