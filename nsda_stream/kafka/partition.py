"""One input partition: restored from its snapshot, relearned to its commit, then running."""

import bisect
import logging
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from kafka import TopicPartition

from nsda_stream.errors import SnapshotError
from nsda_stream.kafka import resume, state, wire
from nsda_stream.kafka.errors import ServiceError
from nsda_stream.kafka.models import Models, Recipe, Results, is_blank
from nsda_stream.kafka.progress import PartitionProgress
from nsda_stream.kafka.settings import Settings
from nsda_stream.kafka.state import Checkpoint, Manifest, Mark, StateLog
from nsda_stream.kafka.writer import Commit

log = logging.getLogger(__name__)

_SNAPSHOT_SHARE = 0.1  # of the time, at most
_DEAD_LETTER_NOTICE_EVERY = 60.0
_UNLABELLED_NOTICE_AFTER = 200  # records


class Work(NamedTuple):
    """A commit, and what to count once it has gone through."""

    commit: Commit
    timestamps: list[int]
    totals: dict[str, int]
    hits: list[bool]


class Partition:
    def __init__(self, number: int, settings: Settings, recipe: Recipe) -> None:
        self.place = TopicPartition(settings.input, number)
        self.progress = PartitionProgress()
        self._name = f"partition {number} of {settings.input!r}"
        self._settings, self._recipe = settings, recipe
        self._models = Models(recipe, None, "the first model")
        self._mark = Mark(0, 0)  # where the models stand
        self._manifest: Manifest | None = None
        self._chunk_keys: list[bytes] = []
        self._resumption = resume.Resumption(0, 0)
        self._unlabelled = 0
        self._snapshot_at = self._snapshot_began = self._dead_letter_notice_at = 0.0

    def restore(self, stored: StateLog, found: resume.Found) -> int:
        """Returns the offset to read from. A failure is fatal: no model is dropped silently."""
        try:
            self._open_models(stored, found)
        except SnapshotError as error:
            raise ServiceError(
                f"cannot restore {self._name}: {error}. A new --group starts with new models"
            ) from error
        model = None if self._manifest is None else self._mark
        self._resumption = resume.plan(found, model, self._settings)
        if self._resumption.gap is not None:
            self._accept_gap(self._resumption.gap)
        start, target = self._resumption[:2]
        self._mark = Mark(start, self._mark.records)
        self._chunk_keys = stored.chunk_keys()
        self.progress.phase, self.progress.offset = "relearning", start
        self.progress.end = found.end
        if start < target:
            log.info("%s: relearning from offset %d to %d", self._name, start, target)
        return start

    def _open_models(self, stored: StateLog, found: resume.Found) -> None:
        manifest, settings = stored.manifest(), self._settings
        if manifest is None:
            self._start_afresh()
            return
        if (manifest.group, manifest.topic) != (settings.group, settings.input):
            raise ServiceError(
                f"{stored.source} belongs to the group {manifest.group!r} reading "
                f"{manifest.topic!r}; give this service a state topic of its own"
            )
        if manifest == self._manifest and self._mark.offset <= (found.committed or 0):
            return  # a rebalance has given the partition back, and the models in memory stand
        tree = stored.tree(manifest)
        if found.committed_records == manifest.mark.records == 0 and is_blank(tree):
            self._start_afresh()  # there is nothing to lose, so the settings are still free
            return
        self._refuse_other_settings(tree, stored.source)
        self._models = Models.as_stored(tree, self._recipe, stored.source)
        self._mark, self._manifest = manifest.mark, manifest

    def _start_afresh(self) -> None:
        self._models = Models(self._recipe, None, "the first model")
        self._mark, self._manifest = Mark(0, 0), None

    def _refuse_other_settings(self, tree: dict[str, Any], source: str) -> None:
        if conflicts := self._recipe.conflicts(tree):
            raise ServiceError(
                f"{source} was written under other model settings: {'; '.join(conflicts)}. "
                "Start with the old settings to keep the models, or a new --group for new ones"
            )

    def _accept_gap(self, gap: str) -> None:
        if not self._settings.allow_gaps:
            raise ServiceError(
                f"{self._name}: {gap}. Pass --allow-gaps to go on from what is left, "
                "or a new --group to start again"
            )
        log.warning("%s: %s; going on, as gaps are allowed", self._name, gap)
        self._manifest = None  # the stored snapshot no longer leads to these models

    def relearn(self, records: Sequence[Any], position: int) -> Work | None:
        """Learn without answering. Once caught up, it is `running`, and may have a commit.

        The caller must then read again from `progress.offset`.
        """
        target = self._resumption.target
        answered = records[: bisect.bisect_left(records, target, key=lambda each: each.offset)]
        self._process(answered, min(position, target))
        self.progress.offset = self._mark.offset
        # By position: the offset before the target may be a marker, which never arrives.
        if position < target:
            return None
        if self._resumption.records not in (None, self._mark.records):
            self._accept_gap(
                f"the model cannot be rebuilt exactly: the group had taken "
                f"{self._resumption.records} records by offset {target}, and relearning reached "
                f"{self._mark.records}; the input topic is compacted or was rewritten"
            )
        self._adopt_recipe()
        self.progress.phase = "running"
        self.refresh_counts()
        self._snapshot_at = time.monotonic() + self._settings.snapshot_every
        log.info("%s: running from offset %d", self._name, target)
        checkpoint = self._checkpoint() if self._manifest is None else None
        return Work(Commit([], [], checkpoint, self._mark), [], {}, [])

    def _adopt_recipe(self) -> None:
        """New rules take effect from here, and are stored before any record falls under them."""
        stored, recipe = self._models.recipe, self._recipe
        if (stored.rules, stored.seed) != (recipe.rules, recipe.seed):
            for change in stored.rules.changes_to(recipe.rules):
                log.warning("%s: from here on, %s", self._name, change)
            if stored.seed != recipe.seed:
                log.info(
                    "%s: its stored models go on; a loaded one serves new keys only", self._name
                )
            self._models = Models(recipe, self._models.tree(), self._name)
            self._manifest = None

    def answer(self, records: Sequence[Any], position: int, *, last: bool = False) -> Work | None:
        """`position` is the offset after `records`. The `last` call brings a snapshot forward."""
        stored = self._manifest and self._manifest.mark.offset
        due = stored != position and (last or time.monotonic() >= self._snapshot_at)
        if position == self._mark.offset and not due:
            return None
        results, number = self._process(records, position), self.place.partition
        answers = [
            (key, wire.answer(message, number, offset))
            for offset, key, message in results.messages()
        ]
        revisions = sum(len(outcome.revisions) for outcome in results.outcomes)
        totals = {
            "predictions": len(answers) - revisions,
            "revisions": revisions,
            "dead_letters": len(results.rejected),
        }
        self._watch_for_labels(results)
        letters = self._dead_letters(records, results)
        commit = Commit(list(answers), letters, self._checkpoint() if due else None, self._mark)
        return Work(commit, [record.timestamp for record in records], totals, results.hits())

    def _watch_for_labels(self, results: Results) -> None:
        """A label under another name is taken for a feature, and nothing else would say so."""
        if any((outcome.batch.label_codes >= 0).any() for outcome in results.outcomes):
            self._unlabelled = _UNLABELLED_NOTICE_AFTER
        if self._unlabelled < _UNLABELLED_NOTICE_AFTER:
            self._unlabelled += sum(len(outcome.batch) for outcome in results.outcomes)
            if self._unlabelled >= _UNLABELLED_NOTICE_AFTER:
                log.warning(
                    "%s: none of the first %d records has a label in the field %r, so nothing is "
                    "learned; --target names another field",
                    *(self._name, self._unlabelled, self._recipe.rules.schema.label),
                )

    def _process(self, records: Sequence[Any], position: int) -> Results:
        try:
            results = self._models.process(records) if records else Results()
        except Exception as error:
            raise ServiceError(
                f"{self._name}: the model failed within offsets {records[0].offset} to "
                f"{records[-1].offset}, which are not committed: {error!r}"
            ) from error
        self._mark = Mark(position, self._mark.records + len(records))
        return results

    def _dead_letters(self, records: Sequence[Any], results: Results) -> list[Any]:
        if not results.rejected:
            return []
        if time.monotonic() >= self._dead_letter_notice_at:
            self._dead_letter_notice_at = time.monotonic() + _DEAD_LETTER_NOTICE_EVERY
            offset, reason = results.rejected[0]
            topic = self._settings.dead_letters
            log.warning("%s: offset %d goes to %s: %.300s", self._name, offset, topic, reason)
        record_at = {record.offset: record for record in records}
        return [wire.dead_letter(record_at[offset], reason) for offset, reason in results.rejected]

    def _checkpoint(self) -> Checkpoint:
        self._snapshot_began, settings = time.monotonic(), self._settings
        return state.pack(
            self._models.tree(), settings.group, settings.input, self._mark, self._chunk_keys
        )

    def committed(self, work: Work) -> None:
        self.progress.offset = work.commit.mark.offset
        self.progress.hits.extend(work.hits)
        if work.commit.checkpoint is not None:
            self._manifest = work.commit.checkpoint.manifest
            self._chunk_keys = self._manifest.chunk_keys()
            took = time.monotonic() - self._snapshot_began
            pause = max(self._settings.snapshot_every, took / _SNAPSHOT_SHARE)
            self._snapshot_at = self._snapshot_began + pause

    def refresh_counts(self) -> None:
        self.progress.counts = self._models.counts()
