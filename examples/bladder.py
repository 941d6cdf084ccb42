"""Fit the bladder tumour trial, print the summary, and save the plot as bladder.png."""

import panelcount as pcm

data = pcm.datasets.load_bladder()
res = pcm.gee("N ~ bs(t, df=6) + treat", data, cov="frailty").fit()
print(res.summary())
res.plot().savefig("bladder.png", dpi=130)
