"""Two models of the same rows, of which the first lies within the second."""

from dataclasses import dataclass

from bayeslong.core.embedding import Embedding
from bayeslong.core.model import Model
from bayeslong.core.nesting import Nesting
from bayeslong.errors import DataError, OptionError
from bayeslong.nested.candidate import Candidate


class SameModel(OptionError):
    """Two formulas describe one model."""


def _proper_embedding(smaller: Model, larger: Model) -> Embedding:
    embedding = larger.nesting.embedding(smaller)
    if embedding.is_same_model:
        raise SameModel(
            "The two fits are of the same model, perhaps written differently, so there is nothing "
            "to test. Leave the terms to be tested out of the first."
        )
    return embedding


def embedding_of(smaller: Model, larger: Model) -> Embedding:
    """How the first model lies within the second. If it does not, the error says why."""
    try:
        return _proper_embedding(smaller, larger)
    except OptionError as error:
        try:
            _proper_embedding(larger, smaller)
        except (OptionError, DataError):
            raise error from None
    raise OptionError(
        "The first model is the larger: the second is nested in it. Swap them, as in "
        "bl.anova(smaller, larger)."
    )


@dataclass(frozen=True)
class NestedPair:
    """The null model, the alternative, and how the one lies within the other."""

    smaller: Candidate
    larger: Candidate
    embedding: Embedding

    @classmethod
    def of(cls, smaller: Candidate, larger: Candidate) -> "NestedPair":
        return cls(smaller, larger, embedding_of(smaller.model, larger.model))

    @property
    def nesting(self) -> Nesting:
        """What the larger model states about its tests."""
        return self.larger.model.nesting

    @property
    def parts_with_covariates(self) -> list[str]:
        """The added parts that have slopes, which are undefined under the null hypothesis."""
        designs = self.larger.model.designs
        return [part for part in self.embedding.added_parts if len(designs[part].names) > 1]
