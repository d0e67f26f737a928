"""The tests of a log-concave model within another."""

from typing import TYPE_CHECKING

from bayeslong.core.embedding import PartColumns
from bayeslong.core.nesting import Nesting
from bayeslong.inference.estimate import Estimate
from bayeslong.models.logconcave.inference import ratio_doubts

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM  # noqa: F401


class LogConcaveNesting(Nesting["LogConcaveGLM"]):
    """Its usual test is the likelihood ratio, which re-estimates the density under each model."""

    def columns(self) -> dict[str, PartColumns]:
        """They are centred, since the density absorbs any constant."""
        rows = self.model.rows
        return {
            "mean": PartColumns(rows.matrix @ self.model.designs["mean"].transform, rows.offset)
        }

    @property
    def tests(self) -> tuple[str, ...]:
        return "lr", "score", "wald"

    def ratio_doubts(
        self, null_estimate: Estimate, estimate: Estimate, statistic: float, df: float
    ) -> list[str]:
        return ratio_doubts(self.model, estimate, statistic, df)
