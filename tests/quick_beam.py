"""Lets Beam remember answers that it otherwise works out hundreds of times for each graph.

They are most of what a small run costs. The installed command, which some tests run, goes without.
"""

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import core, userstate


def remember_answers():
    userstate.get_dofn_specs = _remembered(userstate.get_dofn_specs, _code_of_dofn)
    core._check_fn_use_yield_and_return = _remembered(core._check_fn_use_yield_and_return, _code_of)
    make_view, views = PipelineOptions.view_as, {}

    def view_as(options, group):
        # A view has no values of its own, so one serves for as long as the options are the same.
        if group not in views or views[group]._all_options is not options._all_options:
            views[group] = make_view(options, group)
        return views[group]

    PipelineOptions.view_as = view_as


def _remembered(inspect, key_of):
    answers = {}

    def answer(subject):
        if (key := key_of(subject)) not in answers:
            answers[key] = inspect(subject)
        return answers[key]

    return answer


def _code_of(function):
    return getattr(function, "__code__", None) or type(function)


def _code_of_dofn(dofn):
    """A DoFn's state and timers follow from its class, and from what it may wrap."""
    inner = getattr(dofn, "dofn", None)
    return type(dofn), _code_of(getattr(dofn, "_fn", None)), inner and _code_of_dofn(inner)
