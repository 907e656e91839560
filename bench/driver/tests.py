"""Run with `PYTHONPATH=bench python3 -m unittest driver.tests`."""

import json
import unittest
from itertools import pairwise
from xml.etree import ElementTree

from . import parse, plot, report, workloads
from .collect import Results
from .rig import MS, US, Failed
from .rows import MEASURES, MIB, PEERS, STATISTICS, Row
from .scenes import SCENES, peers
from .trials import TRIALS

RT_APP_HEADER = "# Policy : SCHED_FIFO priority : 87\n#idx start end slack\n"


class Statistics(unittest.TestCase):
    def test_the_median_is_the_middle_sample_or_between_the_middle_two(self) -> None:
        self.assertEqual(STATISTICS["median"]([9, 1, 2]), 2)
        self.assertEqual(STATISTICS["median"]([9, 1, 2, 5]), 3.5)

    def test_jitter_counts_early_and_late_jobs_alike_and_a_lost_job_in_full(self) -> None:
        jobs = parse.stamps("0 5\n100 125\n200 205\n400 405\n")
        self.assertEqual(parse.latencies(jobs), [5, 25, 5, 5])
        self.assertEqual(parse.jitters(jobs, 100), [20, 20, 100])

    def test_arrivals_cover_every_part_of_the_hyperperiod_and_keep_apart(self) -> None:
        instants = workloads.arrivals(seed=1, count=8, wcet_ns=20 * MS)
        self.assertEqual(sorted(at % (200 * MS) // (25 * MS) for at in instants), list(range(8)))
        self.assertGreaterEqual(min(b - a for a, b in pairwise(instants)), 200 * MS)
        self.assertEqual(instants, workloads.arrivals(seed=1, count=8, wcet_ns=20 * MS))

    def test_a_second_core_may_cost_what_it_costs_cyclictest(self) -> None:
        series = {"one": [10, 20], "cyclictest-one": [4], "cyclictest-two": [6], "before-runaways": [1]}
        self.assertEqual(peers(series), {"one-grown": [15, 30], "before-and-a-turn": [10_001]})


class Parsers(unittest.TestCase):
    def test_cyclictests_overflows_keep_their_number_and_their_worst(self) -> None:
        thread = {"histogram": {"7": 2, "9": 1}, "cycles": 5, "max": 4000}
        samples = parse.cyclictest(json.dumps({"thread": {"0": thread}}), 100)
        self.assertEqual(samples, [7, 7, 9, 100, 4000])

    def test_rt_apps_chain_counts_from_the_latest_grid_and_only_where_it_slept(self) -> None:
        first = RT_APP_HEADER + "0 5300 5301 -301\n0 5301 6020 698\n0 6020 7030 980\n"
        last = RT_APP_HEADER + "7 5310 6070 0\n7 6070 7095 0\n"
        self.assertEqual(parse.rt_app_chain(first, last, MS), [70 * US, 95 * US])

    def test_an_empty_rt_app_log_is_a_failure(self) -> None:
        with self.assertRaises(Failed):
            parse.rt_app_chain(RT_APP_HEADER, RT_APP_HEADER, MS)

    def test_a_size_is_read_from_its_own_line(self) -> None:
        self.assertEqual(parse.kibibytes("VmLck:\t 12 kB\nVmRSS:\t 34 kB\n", "VmRSS"), 34)


class Report(unittest.TestCase):
    def setUp(self) -> None:
        samples = {"us.ns": [[10, 30], [20]], "peer.ns": [[10], [10]], "us.bytes": [[2 * MIB]]}
        self.results = Results(machine={}, samples=samples, absent={}, failed={})

    def verdict(self, row: Row, lab: bool = False) -> str:
        return report.judge(row, self.results, lab).verdict

    def test_a_target_is_met_up_to_its_ratio_over_all_rounds(self) -> None:
        self.assertEqual(self.verdict(Row("", "median", "us.ns", "peer.ns", 2)), "met")
        self.assertEqual(self.verdict(Row("", "median", "us.ns", "peer.ns", 1.99)), "missed")
        self.assertEqual(self.verdict(Row("", "worst", "us.bytes", target=MIB)), "missed")

    def test_a_target_can_be_a_floor_and_can_differ_on_a_host(self) -> None:
        row = Row("", "median", "us.ns", "peer.ns", 2, is_floor=True, host_target=2.1)
        self.assertEqual((self.verdict(row), self.verdict(row, lab=True)), ("missed", "met"))

    def test_a_lab_target_is_not_judged_on_a_host(self) -> None:
        row = Row("", "worst", "us.ns", "peer.ns", 2, lab_only=True)
        self.assertEqual((self.verdict(row), self.verdict(row, lab=True)), ("lab only", "missed"))

    def test_no_target_is_met_against_an_absent_peer_or_after_a_failed_round(self) -> None:
        self.assertEqual(self.verdict(Row("", "median", "us.ns", "other.ns", 99)), "absent")
        self.results["failed"]["peer"] = "it crashed"
        self.assertEqual(self.verdict(Row("", "median", "us.ns", "peer.ns", 99)), "failed")

    def test_every_trial_feeds_a_row_and_every_peer_has_a_name(self) -> None:
        rows = [row for rows in MEASURES.values() for row in rows]
        self.assertEqual({trial for row in rows for trial in row.trials()}, {*TRIALS, *SCENES})
        self.assertEqual({row.peer for row in rows if row.peer}, set(PEERS))

    def test_a_quantity_that_rounds_up_moves_to_the_next_unit(self) -> None:
        shown = [report.quantity(ns, "ns") for ns in (0, 999, 12_345, 999_700)]
        self.assertEqual(shown, ["0 ns", "999 ns", "12.3 µs", "1 ms"])

    def test_the_plot_loses_no_sample_and_keeps_text_as_text(self) -> None:
        self.assertEqual(plot.histogram([0, 0, 80 * MS]), {0: 2, plot.BINS - 1: 1})
        drawing = plot.svg({"one-task.latency": [[0, 80 * MS]]}, "<CPU> & co")
        self.assertIn("<CPU> & co", ElementTree.fromstring(drawing or "").itertext())
