"""Runs a graph's steps one after another, on lists, in place of Beam's local runner.

Most tests of a whole command are about what the stages do, and Beam's runner would take most of
their time. `pytest --beam` runs the same tests on Beam's runner, and `make test-long` does that.
"""

from collections import defaultdict

import apache_beam as beam
from apache_beam.internal.util import ArgumentPlaceholder
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState
from apache_beam.utils.windowed_value import WindowedValue


def _grouped(pairs):
    groups = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return list(groups.items())


def _in_batches(step, pairs):
    size = step.params.batch_size
    groups = _grouped(pairs)
    return [(key, some[at : at + size]) for key, some in groups for at in range(0, len(some), size)]


BEAMS_OWN = {
    beam.Create: lambda step, _: list(step.values),
    beam.Flatten: lambda _, elements: elements,
    beam.Reshuffle: lambda _, elements: elements,
    beam.GroupByKey: lambda _, pairs: _grouped(pairs),
    beam.GroupIntoBatches: _in_batches,
    beam.CombineGlobally: lambda step, elements: [step.fn(elements)],
}
"""What each of Beam's transforms makes of all of its input."""


class StepRunner(PipelineRunner):
    def is_fnapi_compatible(self):
        """Otherwise Beam would test the graph by translating it there and back."""
        return True

    def apply(self, transform, given, options):
        if type(transform) in BEAMS_OWN:
            first = given[0] if isinstance(given, tuple | list) else given
            return beam.PCollection(first.pipeline)
        return super().apply(transform, given, options)

    def run_pipeline(self, pipeline, options):
        self._elements = defaultdict(list)
        self._run(pipeline.transforms_stack[0])
        return _Done(PipelineState.DONE)

    def _run(self, node):
        given = [element for one in node.inputs for element in self._elements[one]]
        if type(node.transform) in BEAMS_OWN:
            result = BEAMS_OWN[type(node.transform)](node.transform, given)
            self._elements[node.outputs[None]] = result
        elif isinstance(node.transform, beam.ParDo):
            for output in self._outputs_of(node.transform, given):
                is_tagged = isinstance(output, beam.TaggedOutput)
                tag, value = (output.tag, output.value) if is_tagged else (None, output)
                value = value.value if isinstance(value, WindowedValue) else value
                self._elements[node.outputs.get(tag)].append(value)
        else:
            for part in node.parts:
                self._run(part)

    def _outputs_of(self, step, elements):
        """Processes all elements as one bundle."""
        sides = iter(step.side_inputs)
        arguments = [
            self._side(next(sides)) if isinstance(one, ArgumentPlaceholder) else one
            for one in step.args
        ]
        step.fn.setup()
        try:
            step.fn.start_bundle()
            for element in elements:
                yield from step.fn.process(element, *arguments) or ()
            yield from step.fn.finish_bundle() or ()
        finally:
            step.fn.teardown()

    def _side(self, side):
        elements = self._elements[side.pvalue]
        return elements[0] if isinstance(side, beam.pvalue.AsSingleton) else elements


class _Done(PipelineResult):
    def wait_until_finish(self, duration=None):
        return self.state
