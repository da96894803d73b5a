import argparse
from pathlib import Path

from comparison import audits, lengths, publishing


def main() -> None:
    parser = argparse.ArgumentParser("scripts/compare", description="It goes on where an earlier launch stopped.")
    parser.add_argument("--data-root", default="datasets", help="where Fashion-MNIST is, or is downloaded to")
    parser.add_argument("--folder", type=Path, default=Path("multirun/comparison"), help="for the runs")
    parser.add_argument("--no-runs", action="store_true", help="publish the audits that have ended, and run no more")
    parser.add_argument("--keep", action="store_true", help="run only the audits that the published figures lack")
    options = parser.parse_args()
    rows = publishing.published(Path("docs"))
    known = {(row["scenario"], row["rule"], row["settings"]) for row in rows}
    if not (options.no_runs or options.keep):
        lengths.run(options.folder, options.data_root)
    if curves := lengths.rows(options.folder):
        publishing.publish_lengths(curves, Path("docs"))
    for case in audits.CASES:
        if not options.no_runs and not (options.keep and case[:3] in known):
            audits.run(case, options.folder, options.data_root)
        rows += audits.rows(case, options.folder)
    publishing.publish(rows, Path("docs"))


if __name__ == "__main__":
    main()
