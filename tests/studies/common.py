"""What the studies share: their command line, and tables in Markdown."""

import argparse
import warnings

from marreg.simulation import monte_carlo


class Study:
    def __init__(self, description, seed):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--scale", type=float, default=1, help="multiplies the number of runs")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--seed", type=int, default=seed)
        parser.add_argument("parts", nargs="*", help="run only these parts")
        self.add_arguments(parser)
        self.options, self.count = parser.parse_args(), 0
        self.runs = self.failed = 0

    def add_arguments(self, parser):
        """For a study with options of its own."""

    def run(self, generate, analyse, truth, reps):
        self.count += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # failures are counted, and printed at the end
            results = monte_carlo(
                generate,
                analyse,
                truth,
                reps=round(reps * self.options.scale),
                rng=[self.options.seed, self.count],
                n_jobs=self.options.jobs,
            )
        self.runs += results.reps
        self.failed += results.n_failed
        return results

    def main(self, *parts):
        for number, part in enumerate(parts):
            if not self.options.parts or part.__name__ in self.options.parts:
                self.count, self.runs, self.failed = 1000 * number, 0, 0
                print(f"\n## {part.__name__}\n", flush=True)
                part(self)
                print(f"\n{self.failed:,} of {self.runs:,} runs failed.", flush=True)


def print_table(header, rows):
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def flagged(text, met):
    """A missed target is set in bold."""
    return text if met else f"**{text}**"


def coverage_cell(value, lowest=0.935, highest=0.965):
    return flagged(f"{value:.3f}", lowest <= round(value, 3) <= highest)


def ratio_of_means(top, bottom):
    """With its Monte Carlo error, for values from the same runs."""
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom).sem() / bottom.mean()
