"""The ratios of all suites in one table and one chart. A ratio is the peer's time over ours."""

import json
import statistics
from typing import NamedTuple

from .harness import print_table

OURSELVES = "Against torchpd itself"  # has no part in the summary
LAYERS = (
    "TVDenoise",
    "TVReconstruct",
    "QP",
    "ElasticNetSVM",
    "CvxpyLayer",
    "CvxpyLayer with large cones",
    "Minimize, LALM and LADMM",
)
_WON, _LOST, _OWN = "#2a6f97", "#c1121f", "#8d99ae"


class Score(NamedTuple):
    layer: str
    workload: str
    peer: str
    ratio: float
    stopped: bool = False  # the peer was stopped short, so the true ratio is larger

    def shown(self):
        return "> " * self.stopped + rounded(self.ratio)


_recorded = []


def rounded(ratio):
    return f"{ratio:.0f}" if ratio >= 9.95 else f"{ratio:.1f}" if ratio >= 1 else f"{ratio:.2f}"


def record(layer, workload, peer, ratio, stopped=False):
    """Returns the ratio as the suite's own table shows it."""
    _recorded.append(Score(layer, workload, peer, float(ratio), stopped))
    return _recorded[-1].shown()


class Board:
    """Keeps each suite's last scores on this machine in `folder`, so suites can run one by one."""

    def __init__(self, folder, machine):
        self.folder, self.machine, self.file = folder, machine, folder / "scores.json"
        kept = json.loads(self.file.read_text()) if self.file.exists() else {}
        self.suites = kept["suites"] if kept.get("machine") == machine else {}
        self.stale = set(self.suites)

    def run(self, name, suite):
        _recorded.clear()
        suite()
        self.suites[name] = list(_recorded)
        self.stale.discard(name)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.file.write_text(json.dumps({"machine": self.machine, "suites": self.suites}))

    def groups(self):
        scores = [Score(*row) for rows in self.suites.values() for row in rows]
        found = {name: [s for s in scores if s.layer == name] for name in (*LAYERS, OURSELVES)}
        return {name: own for name, own in found.items() if own}

    def show(self):
        if not (groups := self.groups()):
            return
        rows = ([*score[:3], score.shown()] for own in groups.values() for score in own)
        print_table("Scoreboard", ["layer", "workload", "peer", "times as fast"], rows)
        header = ["layer", "workloads", "geometric mean", "worst", "where"]
        print_table("Per layer", header, (summary(groups[n]) for n in LAYERS if n in groups))
        if earlier := sorted(name for name in self.stale if self.suites[name]):
            print(f"\nKept from earlier runs in {self.file}: {', '.join(earlier)}.")
        draw(groups, self.machine, self.folder / "scoreboard.png")
        print(f"\nThe chart is {self.folder / 'scoreboard.png'}.")


def summary(scores):
    """Each workload counts once, against its fastest peer."""
    names = dict.fromkeys(score.workload for score in scores)
    least = [min((s for s in scores if s.workload == n), key=lambda s: s.ratio) for n in names]
    worst = min(least, key=lambda score: score.ratio)
    mean = statistics.geometric_mean(score.ratio for score in least)
    where = f"{worst.workload}, against {worst.peer}"
    return [worst.layer, len(least), rounded(mean), worst.shown(), where]


def draw(groups, machine, path):
    from matplotlib.figure import Figure

    counts = [len(scores) + 1 for scores in groups.values()]
    figure = Figure((9, 1 + 0.19 * (sum(counts) + len(counts))), layout="constrained")
    axes = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=counts)[:, 0]
    for axis, (layer, scores) in zip(axes, groups.items(), strict=True):
        ratios, places = [score.ratio for score in scores], range(len(scores))
        colours = [_OWN if layer == OURSELVES else _WON if r >= 1 else _LOST for r in ratios]
        bars = axis.barh(places, [ratio - 1 for ratio in ratios], left=1, color=colours)
        axis.bar_label(bars, [score.shown() for score in scores], padding=3, fontsize=8)
        axis.set_yticks(places, [f"{s.workload} · {s.peer}" for s in scores], fontsize=8)
        axis.set(xscale="log", ylim=(len(scores) - 0.3, -0.7))
        axis.set_title(layer, loc="left", fontsize=10, fontweight="bold")
        axis.axvline(1, color="black", linewidth=0.8)
        axis.spines[["top", "right"]].set_visible(False)
    ratios = [1, *(score.ratio for scores in groups.values() for score in scores)]
    axes[-1].set_xlim(min(ratios) / 2.5, max(ratios) * 2.5)
    axes[-1].xaxis.set_major_formatter("{x:g}")
    axes[-1].set_xlabel(f"times as fast as the peer, at equal accuracy\n{machine}", fontsize=9)
    figure.savefig(path, dpi=110)
