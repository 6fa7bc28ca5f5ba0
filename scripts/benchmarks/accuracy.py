"""The default model beside its peers, where every row gets its label."""

from measure import MODELS, print_table, score, with_mean
from nsda_stream import NSDAClassifier
from schedules import DELAY, late, prompt
from streams import Collection, rivers_streams


def at_once(collection: Collection) -> None:
    lines = {}
    peers = collection.prompt_peers.drop(columns=["best_peer", "prototype"], errors="ignore")
    for stream in collection.numeric:
        ours, arf = (score(MODELS[name](), stream, prompt(stream)) for name in ("nsda", "arf"))
        best = peers.loc[stream.name]
        accuracies = [ours.accuracy, arf.accuracy, best.max(), ours.accuracy - best.max()]
        lines[f"{stream.name} ({best.idxmax()})"] = [*accuracies, ours.log_loss, arf.log_loss]
    header = ["Stream (best peer)", "nsda", "arf", "Best peer", "Lead", "Log loss", "arf's"]
    print_table("Labels at once", header, with_mean(lines, [*[".2f"] * 3, "+.2f", ".3f", ".3f"]))


def delayed(collection: Collection) -> None:
    lines = {}
    for stream in collection.numeric:
        ours, arf = (score(MODELS[name](), stream, late(stream)) for name in ("nsda", "arf"))
        blind = score(NSDAClassifier(), stream, late(stream), observe=False)
        untimed = score(NSDAClassifier(), stream, late(stream), observe=False, timed=False)
        accuracies = [each.accuracy for each in (ours, blind, untimed, arf)]
        lines[stream.name] = [*accuracies, ours.log_loss, arf.log_loss]
    header = ["Stream", "nsda", "Not observing", "Nor given t", "arf", "Log loss", "arf's"]
    print_table(f"Labels {DELAY} rows late", header, with_mean(lines, [*[".2f"] * 4, ".3f", ".3f"]))


def on_rivers_streams(_: Collection) -> None:
    models = ["nsda", "arf", "knn", "softmax05", "ht"]
    lines = {
        stream.name: [score(MODELS[name](), stream, prompt(stream)).accuracy for name in models]
        for stream in rivers_streams()
    }
    print_table("River's streams", ["Stream", *models], with_mean(lines, [".2f"] * len(models)))
