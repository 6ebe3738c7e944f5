"""SleepFC and the models that it is compared with, each on 10 epochs (Tables IV and VII)."""

_MODELS = {
    "SleepFC": "sleepfc",
    "AttnSleep": "attnsleep",
    "DeepSleepNet": "deepsleepnet",
    "TinySleepNet": "tinysleepnet",
    "SeqSleepNet": "seqsleepnet",
    "SleepTransformer": "sleeptransformer",
    "SleepFCN": "sleepfcn",
    "TSA-Net": "tsanet",
    "XSleepNet": "xsleepnet",
}
VARIANTS = {title: {"model.name": name, "window.epochs": 10} for title, name in _MODELS.items()}
VARIANTS["XSleepNet, raw stream only"] = VARIANTS["XSleepNet"] | {"model.spectral_hidden": 0}
