"""The verdict's figures against scikit-learn's, and its sentences on streams made to need them."""

import pickle

import numpy as np
import pytest
from river import naive_bayes
from scipy.special import expit
from sklearn import metrics

from nsda_stream.replay import separation
from nsda_stream.replay.persistence import Persistence
from nsda_stream.replay.ranking import Ranking
from tests.replay.helpers import as_json_lines, as_text, messages, nsda, summary, write


def stream(labels, gap=1.5, seed=0):
    """`signal` is `gap` standard deviations apart from one class to the next."""
    random, names = np.random.default_rng(seed), sorted(set(labels))
    return [
        {"signal": random.normal(gap * names.index(y)), "noise": random.normal(), "label": y}
        for y in labels
    ]


def drawn(size, seed=1, **shares):
    return np.random.default_rng(seed).choice(list(shares), size, p=list(shares.values())).tolist()


def verdict(got):
    return {each["topic"]: each["text"] for each in got["verdict"]}


def warnings(got):
    return {each["topic"] for each in got["verdict"] if each["warning"]}


def replayed(folder, rows, *options):
    return summary(write(folder, as_text(rows)), *options)


def answered(folder, rows, *options):
    """The summary, and the true labels and the messages of the rows that had an answer."""
    got = replayed(folder, rows, "--output", folder / "out", *options)
    pairs = zip(rows, messages(folder / "out"), strict=True)
    return got, *zip(*((row["label"], m) for row, m in pairs if m["proba"]), strict=True)


@pytest.mark.parametrize("options", [[], ["--delay", 9], ["--label-fraction", 0.3]])
def test_each_classes_figures(tmp_path, short_head, options):
    got, truth, answers = answered(tmp_path, stream(drawn(400, a=0.6, b=0.3, c=0.1)), *options)
    predicted = [each["prediction"] for each in answers]
    precision, recall, _, rows = metrics.precision_recall_fscore_support(truth, predicted)
    for at, label in enumerate("abc"):
        assert got["by_class"][label] == {
            "rows": rows[at],
            "predicted": predicted.count(label),
            "caught": metrics.confusion_matrix(truth, predicted)[at, at],
            "recall": recall[at],
            "precision": precision[at],
        }
    expected = metrics.balanced_accuracy_score(truth, predicted)
    assert got["balanced_accuracy"] == pytest.approx(expected)
    assert got["positive"] is got["roc_auc"] is got["thresholds"] is None


@pytest.mark.parametrize(
    ("labels", "options", "positive"),
    [
        (drawn(600, ok=0.9, fail=0.1), [], "fail"),
        (drawn(600, ok=0.9, fail=0.1), ["--positive", "OK", "--delay", 5], "ok"),
        (["ok"] * 200 + drawn(400, ok=0.8, fail=0.2), [], "fail"),
        (drawn(200, a=0.5, b=0.5) + drawn(400, a=0.4, b=0.3, c=0.3), ["--positive", "c"], "c"),
    ],
)
def test_the_ranking_of_the_positive_class(tmp_path, short_head, labels, options, positive):
    got, truth, answers = answered(tmp_path, stream(labels), *options)
    truth = np.array(truth) == positive
    chances = np.array([each["proba"].get(positive, 0.0) for each in answers])
    assert got["positive"] == positive
    assert got["roc_auc"] == pytest.approx(metrics.roc_auc_score(truth, chances), abs=1e-4)
    expected = metrics.average_precision_score(truth, chances)
    assert got["average_precision"] == pytest.approx(expected, abs=1e-4)
    assert len(got["thresholds"]) == 14
    for each in got["thresholds"]:
        flagged = chances >= each["threshold"]
        (_, alarms), (_, caught) = metrics.confusion_matrix(truth, flagged)
        assert (each["caught"], each["false_alarms"]) == (caught, alarms)
        assert each["recall"] == metrics.recall_score(truth, flagged)
        assert (each["precision"] or 0) == metrics.precision_score(truth, flagged, zero_division=0)
    precision, recall, _ = metrics.precision_recall_curve(truth, chances)
    curve = got["precision_recall"]
    assert curve["recall"][-1] == 1 and len(curve["recall"]) > 40
    assert set(zip(*curve.values(), strict=True)) <= set(zip(recall, precision, strict=True))


def test_another_models_ranking(tmp_path):
    rows = stream(drawn(300, ok=0.8, fail=0.2))
    model, chances = naive_bayes.GaussianNB(), []
    for row in rows:
        x = {name: row[name] for name in ("signal", "noise")}
        chances.append(model.predict_proba_one(x).get("fail", 0.0))
        model.learn_one(x, row["label"])
    expected = metrics.roc_auc_score([row["label"] == "fail" for row in rows[1:]], chances[1:])
    got = replayed(tmp_path, rows, "--compare", "nb")["compare"]["nb"]
    assert got["roc_auc"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "squash",
    [
        expit,
        lambda x: expit(40 * x),  # many are exactly 1, and some under 1e-50
        lambda x: expit(x / 20),
        lambda x: expit(x - 14),
        lambda x: expit(x).round(1),
        np.zeros_like,
    ],
)
@pytest.mark.parametrize("share", [0.002, 0.5])
def test_rankings_are_right_in_memory_that_does_not_grow(squash, share):
    random, ranking = np.random.default_rng(0), Ranking()
    truth = random.random(100_000) < share
    chances, size = squash(random.normal(2.0 * truth - 1)), len(pickle.dumps(ranking))
    for part in np.array_split(np.arange(len(truth)), 7):
        ranking.add(chances[part], truth[part])
    assert ranking.roc_auc() == pytest.approx(metrics.roc_auc_score(truth, chances), abs=1e-4)
    expected = metrics.average_precision_score(truth, chances)
    assert ranking.average_precision() == pytest.approx(expected, abs=1e-3)
    assert len(pickle.dumps(ranking)) == size and len(ranking.curve()["recall"]) <= 200


def test_a_positive_class_that_never_comes_is_an_error_and_loses_nothing(tmp_path):
    path = write(tmp_path, as_text(stream(drawn(50, ok=0.5, fail=0.5))))
    result = nsda("replay", path, "--positive", "fial", "--save", tmp_path / "model")
    assert result.exit_code == 1 and "did you mean 'fail'" in result.stderr
    assert "49 scored" in result.stdout and (tmp_path / "model").exists()


def test_a_sound_stream_gets_no_warning(tmp_path):
    got = replayed(tmp_path, stream(drawn(500, a=0.5, b=0.5), gap=2))
    assert not warnings(got) and got["runs"] is None
    assert "does better than" in verdict(got)["baseline"]


def test_a_rare_class_that_is_missed_is_named(tmp_path):
    labels = ["fail" if n % 37 == 20 else "ok" for n in np.random.default_rng(0).permutation(407)]
    rows = stream(labels, gap=0)
    got = replayed(tmp_path, rows)
    assert got["accuracy"] > 0.95 and warnings(got) == {"baseline", "missed"}
    assert "commonest class" in verdict(got)["baseline"]
    shown = nsda("replay", tmp_path / "data.csv").stdout
    assert "Warning: The model misses most rows of 'fail': it caught 0 of 11." in shown
    assert ["fail", "11"] in [line.split()[:2] for line in shown.splitlines()]


def test_many_missed_classes_are_counted_and_the_table_is_cut(tmp_path):
    labels = [f"c{n}" for n in np.random.default_rng(0).integers(0, 30, 600)]
    shown = nsda("replay", write(tmp_path, as_text(stream(labels, gap=0)))).stdout
    assert "misses most rows of 30 classes" in shown and "the 12 with the lowest recall" in shown


def test_a_guessed_target_is_called_a_guess_beside_the_other_candidates(tmp_path):
    rows = [
        {"UDI": n + 1, "temp": row["signal"], "Machine failure": row["label"], "RNF": int(n == 99)}
        for n, row in enumerate(stream(drawn(200, **{"0": 0.8, "1": 0.2})))
    ]
    got = replayed(tmp_path, rows)
    choice = {"column": "RNF", "basis": "guess", "candidates": ["Machine failure"]}
    assert got["columns"]["target"] == choice and "target" in warnings(got)
    assert "is a guess" in verdict(got)["target"] and "'Machine failure'" in verdict(got)["target"]
    assert "'UDI' (row counter)" in verdict(got)["columns"]
    told = replayed(tmp_path, rows, "--target", "Machine failure")
    assert verdict(told)["target"] == "The target is 'Machine failure'."


def test_pixels_are_no_candidates_for_the_target(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 4, (60, 10)).tolist()
    rows = [{f"px_{at}": x for at, x in enumerate(row)} | {"digit": row[0] % 2} for row in pixels]
    got = replayed(tmp_path, rows)
    assert "is a guess" in verdict(got)["target"] and "target" not in warnings(got)


def test_labels_in_runs_name_a_delay_that_takes_the_flattery_away(tmp_path):
    rows = stream(np.repeat(drawn(60, a=0.5, b=0.5), 20).tolist(), gap=0)
    got = replayed(tmp_path, rows)
    assert got["accuracy"] > 0.9 and got["runs"]["delay_to_try"] == 20
    assert got["runs"]["repeats"] == got["baselines"]["no_change"]["accuracy"]
    assert "at once" in verdict(got)["runs"] and "--delay 20" in verdict(got)["runs"]
    assert "within 5 rows" in verdict(replayed(tmp_path, rows, "--delay", 5))["runs"]
    late = replayed(tmp_path, rows, "--delay", 20)
    assert late["accuracy"] < 0.65 and "runs" not in verdict(late)


@pytest.mark.parametrize("share", [0.01, 0.5])
@pytest.mark.parametrize("size", [10, 40, 3000])
def test_independent_labels_are_seldom_taken_for_runs(share, size):
    random, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        persistence = Persistence()
        persistence.add((random.random(size) < share).astype(int))
        alarms += persistence.summary(size) is not None
    assert alarms <= 2


def test_a_baseline_that_wins_after_the_labels_stop_is_told(tmp_path):
    rows = stream(drawn(300, a=0.8, b=0.2), gap=6)
    rows += [row | {"signal": 6 - row["signal"]} for row in rows[:40]]
    got = replayed(tmp_path, rows, "--labels-until", 300, "--no-observe")
    assert "After the labels stopped, the model does worse" in verdict(got)["baseline"]


@pytest.mark.parametrize(
    "leak",
    [
        lambda row: {"a": "paid", "b": "late", "c": "lost"}[row["label"]],
        lambda row: "bca".index(row["label"]) + row["noise"] / 20,
    ],
)
@pytest.mark.parametrize("size", [100, 2000])
def test_a_feature_that_gives_the_label_away(tmp_path, leak, size):
    rows = [{"leak": leak(row)} | row for row in stream(drawn(size, a=0.6, b=0.3, c=0.1))]
    got = replayed(tmp_path, rows)
    assert list(got["separation"]["features"]) == ["leak", "signal", "noise"]
    assert verdict(got)["leak"].startswith("'leak' alone gives the label away")
    assert "leak" not in verdict(replayed(tmp_path, rows, "--ignore", "leak"))


def test_a_column_that_only_a_rare_class_fills_is_a_leak(tmp_path):
    rows = stream(drawn(4000, ok=0.995, fail=0.005))
    rows = [{"refund": row["noise"] if row["label"] == "fail" else None} | row for row in rows]
    assert replayed(tmp_path, rows)["separation"]["features"]["refund"] == 1


def test_separation_is_near_the_best_that_a_feature_allows(tmp_path):
    rows = stream(drawn(6000, a=0.8, b=0.2), gap=2)
    rows = [{"site": f"s{n % 900}"} | row for n, row in enumerate(rows)]
    got = replayed(tmp_path, rows)["separation"]
    assert got["rows"] == 2000 and got["features"]["site"] < 0.53
    assert got["features"]["signal"] == pytest.approx(0.841, abs=0.025)  # the normal's at 1
    assert got["features"]["noise"] == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("seed", range(10))
def test_the_held_out_score_is_that_of_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    truth = random.permutation(np.repeat([0, 1, 2], [30, 15, 15]))
    bins, credit = random.integers(0, 2 + 4 * seed, len(truth)) + truth, []
    fold = bins.argsort(kind="stable").argsort() % 2
    for row, label in enumerate(truth):
        taught = (bins == bins[row]) & (fold != fold[row])
        shares = [taught[truth == each].mean() for each in range(3)]
        credit.append((shares[label] == max(shares)) / shares.count(max(shares)))
    expected = np.mean([np.array(credit)[truth == each].mean() for each in range(3)])
    assert separation.held_out_score(bins, truth) == pytest.approx(expected)


def test_the_sample_is_bounded_and_the_same_however_labels_come(tmp_path, monkeypatch, request):
    monkeypatch.setattr(separation, "_MOST_ROWS", 90)
    rows = stream(drawn(200, a=0.5, b=0.5) + drawn(200, a=0.3, b=0.3, c=0.4))
    expected = replayed(tmp_path, rows)["separation"]
    assert expected["rows"] == 90
    late = [{"id": n} | row | {"label": None} for n, row in enumerate(rows)]
    late += [{"id": n, "label": row["label"]} for n, row in enumerate(rows)]
    assert summary(write(tmp_path, as_json_lines(late)))["separation"] == expected
    request.getfixturevalue("short_head")
    assert replayed(tmp_path, rows, "--delay", 30)["separation"] == expected
