"""Features and rules together, as one place runs them: an agent, the gateway or a dry run."""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from biosignals.loops.features import Feature, Reading, Span
from biosignals.loops.rules import Firing, Rule
from schemas.rules import FeatureSpec, RuleSpec
from schemas.streams import Block

log = logging.getLogger(__name__)


class Engine:
    def __init__(self) -> None:
        self.features: dict[str, Feature] = {}
        self.rules: dict[str, Rule] = {}
        #: The phase that each device's subject is in.
        self.phases: Mapping[str, str | None] = {}
        self._by_source: dict[tuple[str, str], tuple[list[Feature], list[Rule]]] = {}
        self._blanked: defaultdict[str, deque[Span]] = defaultdict(lambda: deque(maxlen=64))

    def configure(
        self, features: Iterable[FeatureSpec], rules: Iterable[RuleSpec], fired: Mapping[str, int]
    ) -> None:
        """What has not changed keeps its state."""
        old_features, old_rules = self.features, self.rules
        self.features, self.rules, self._by_source = {}, {}, {}
        for spec in features:
            kept = old_features.get(spec.name)
            feature = self.features[spec.name] = kept if kept and kept.spec == spec else Feature(spec)
            self._by_source.setdefault((spec.device, spec.stream), ([], []))[0].append(feature)
        for rule_spec in rules:
            rule = old_rules.get(rule_spec.name)
            if rule is None or rule.spec != rule_spec:
                rule = Rule(rule_spec, fired.get(rule_spec.name, 0))
            self.rules[rule_spec.name] = rule
            specs = (self.features[name].spec for name in rule_spec.features)
            for source in {(spec.device, spec.stream) for spec in specs}:
                self._by_source[source][1].append(rule)

    def watches(self, device: str, stream: str) -> bool:
        return (device, stream) in self._by_source

    def blank(self, device: str, from_ns: int, to_ns: int) -> None:
        self._blanked[device].append((from_ns, to_ns))

    def features_of(self, device: str) -> list[Feature]:
        return [feature for feature in self.features.values() if feature.spec.device == device]

    def feed(self, device: str, block: Block, now_ns: int) -> tuple[list[Reading], list[Firing]]:
        """Take a live block. Resent ones must never come here."""
        features, rules = self._by_source.get((device, block.name), ((), ()))
        blanked = self._blanked.get(device)
        while blanked and blanked[0][1] < block.time_ns:
            blanked.popleft()
        readings: list[Reading] = []
        for feature in features:
            try:
                readings += feature.feed(block, blanked or ())
            except (ArithmeticError, ValueError, IndexError) as error:
                # One detector that chokes on a block must not stop the others, or the recording.
                log.warning("feature %s failed, and starts again: %r", feature.spec.name, error)
                feature.reset()
        phase = self.phases.get(device)
        return readings, [firing for rule in rules for firing in rule.evaluate(readings, now_ns, phase)]
