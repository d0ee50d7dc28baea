"""Two weeks of a simulated pack on real cells' curves, with a built-in profile."""

from collections.abc import Iterator

from benchmarks.accuracy.judging import Outcome, all_shown, wrong_figures
from benchmarks.accuracy.packs import Expected, judge, run_pack
from benchmarks.accuracy.runner import Runner, listing
from benchmarks.accuracy.scoring import read_rows
from benchmarks.accuracy.table import Line

SET = "lives"
OPTIONAL = {"nmc-commute": "self_discharge"}  # its balancer keeps up with the leak


def _run(runner: Runner, pack: dict[str, str]) -> Outcome:
    analysis, truth, planted = run_pack(runner.data / SET, pack)
    optional = {cause for cause in planted if cause[0] == OPTIONAL.get(pack["name"])}
    expected = Expected(planted - optional, optional)
    return judge(analysis, truth, expected, wrong_figures(all_shown(analysis), truth))


def report(runner: Runner) -> Iterator[Line]:
    return runner.score(SET, listing(read_rows(runner.data / SET / "packs.csv")), _run)
