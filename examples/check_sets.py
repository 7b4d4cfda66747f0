"""Compare a table of sets with the true labels, as docs/tutorial.md does.

python check_sets.py runs/skin/sets.csv answers.csv
"""

import argparse
import json

import pandas as pd

parser = argparse.ArgumentParser(description="Count how often the sets hold the true class.")
parser.add_argument("sets", help="a sets.csv from cpjdot")
parser.add_argument("answers", help="a table with the columns id and label")
args = parser.parse_args()

table = pd.read_csv(args.sets, dtype={"id": str}).merge(pd.read_csv(args.answers, dtype=str))
covered = table.apply(lambda row: row["label"] in json.loads(row["set"]), axis=1)
print(f"{len(table):,} sets of mean size {table['set_size'].mean():.2f} cover {covered.mean():.1%}")
for label, own in covered.groupby(table["label"]):
    print(f"  {label}: {own.mean():.1%} ({own.sum()} of {len(own)})")
