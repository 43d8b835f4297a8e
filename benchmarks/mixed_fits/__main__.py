"""Compare `fit_mixed` with glmmTMB, in its maxima or in its speed."""

import argparse

from benchmarks.mixed_fits import likelihoods, speed


def main() -> None:
    """Print the report that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    reports = parser.add_subparsers(dest="report", required=True)
    maxima = reports.add_parser("likelihoods", help="compare the fits of simulated data")
    maxima.add_argument("count", type=int, nargs="?", default=100)
    maxima.add_argument("--first", type=int, default=0, help="the first seed")
    timings = reports.add_parser("speed", help="time both libraries")
    timings.add_argument("--only", nargs="+", choices=speed.WORKLOADS, default=[*speed.WORKLOADS])
    arguments = parser.parse_args()

    if arguments.report == "speed":
        speed.print_report(arguments.only)
    else:
        seeds = range(arguments.first, arguments.first + arguments.count)
        comparisons = likelihoods.compare_seeds(seeds)
        likelihoods.print_report(comparisons)
        likelihoods.print_limits(comparisons)


if __name__ == "__main__":
    main()
