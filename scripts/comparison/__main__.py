import argparse
from pathlib import Path

from comparison import audits, publishing


def main() -> None:
    parser = argparse.ArgumentParser("scripts/compare", description="It goes on where an earlier launch stopped.")
    parser.add_argument("--data-root", default="datasets", help="where Fashion-MNIST is, or is downloaded to")
    parser.add_argument("--folder", type=Path, default=Path("multirun/comparison"), help="for the runs")
    parser.add_argument("--no-runs", action="store_true", help="publish the audits that have ended, and run no more")
    parser.add_argument("--keep", action="store_true", help="keep the published figures, and add those that lack")
    options = parser.parse_args()
    kept = publishing.published(Path("docs")) if options.keep else []
    if not options.no_runs:
        audits.run(options.folder, options.data_root, kept)
    if not (rows := audits.rows(options.folder, kept)):
        parser.error(f"no audit has ended in {options.folder}. Leave out --no-runs.")
    publishing.publish(rows, Path("docs"))


if __name__ == "__main__":
    main()
