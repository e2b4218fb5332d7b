"""What share of each source's texts is positive? DistilBERT judges all, and people checked 100.

    python examples/judge_outputs.py texts.csv

The file has the columns source, text and positive. The last is 1 or 0 in a random sample of the
rows, and blank in the others. If it is full, all but 100 labels are hidden, to show the method.
It needs transformers, which downloads the model.
"""

import sys

import pandas as pd
from transformers import pipeline

import torchgb

table = pd.read_csv(sys.argv[1])
if table["positive"].notna().all():
    print("The true shares:", table.groupby("source")["positive"].mean().round(3).to_dict())
    table["positive"] = table["positive"].sample(100, random_state=0)

judge = pipeline(
    "text-classification", "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
)
said = judge(list(table.pop("text")), batch_size=8, truncation=True)
table["score"] = [s["score"] if s["label"] == "POSITIVE" else 1 - s["score"] for s in said]

fit = torchgb.quantify(table, labels="positive", labeled_by="random", by="source", seed=0)
print(fit.summary().assign(raw=fit.raw).xs(1, level="class").round(3), end="\n\n")

first, second = fit.populations[:2]
print(f"{first} less {second}:", fit.difference(first, second).loc[[1]].round(3), sep="\n")
print("With 300 more labels:", fit.plan(300).widths.loc[[1]].round(3), sep="\n")
