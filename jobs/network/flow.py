"""Lines of `sample_flow` for rules that are skipped, and for records that are kept but noted."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame

from ..shared.sample_flow import SampleFlow, sizes


class Flow(SampleFlow):
    def note(self, table: str, step: str, note: str) -> None:
        """A step that drops nothing."""
        size = self.size(table)
        self.record(table, step, size, size, note)

    def skip(self, table: str, step: str, reason: str) -> None:
        self.note(table, step, f"Skipped: {reason}")

    def keep_or_skip(
        self, frame: DataFrame, table: str, rules: Mapping[str, Column | str], value: str
    ) -> DataFrame:
        """Like `keep`, where a rule may be the reason for which it cannot be applied."""
        applied = [rule for rule in rules.values() if not isinstance(rule, str)]
        counted = iter(sizes(frame, applied, value=value))
        before = next(counted)
        for step, rule in rules.items():
            if isinstance(rule, str):
                self.record(table, step, before, before, f"Skipped: {rule}")
                continue
            after = next(counted)
            self.record(table, step, before, after)
            frame, before = frame.where(rule), after
        return frame
