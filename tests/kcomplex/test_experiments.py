import numpy as np
import pytest

from apnea_torch.kcomplex import design_shapelet, read_eeg
from apnea_torch.kcomplex._experiments import (
    insertion_experiment,
    marked_patterns,
    rank_solvers,
    solved_shapelets,
)
from apnea_torch.kcomplex._solvers import SOLVERS


@pytest.fixture(scope="module")
def real_shapelets(real_data):
    recordings = [read_eeg(path) for path in sorted((real_data / "dreams").glob("*.mat"))]
    return [design_shapelet(pattern) for pattern in marked_patterns(recordings)]


def assert_our_similarity_finds_the_copies(results):
    (ours,) = (r for r in results if (r.wavelet, r.measure) == ("shapelet", "normalised"))
    assert ours.sensitivity >= 0.99


def assert_shapelets_beat_classical_wavelets_by_both_similarities(results):
    for result in (r for r in results if r.wavelet == "shapelet"):
        classical = [r for r in results if r.measure == result.measure and r is not result]
        assert len(classical) == 13
        assert result.specificity >= 0.87
        assert result.auc > max(0.758, *(r.auc for r in classical))
        assert result.sensitivity > max(r.sensitivity for r in classical)


def test_every_real_k_complex_gets_a_filter(real_shapelets):
    assert len(real_shapelets) == 15
    assert max(shapelet.residual for shapelet in real_shapelets) < 1e-10


def test_inserted_real_k_complexes_are_found(real_shapelets):
    results = insertion_experiment(real_shapelets)
    assert_our_similarity_finds_the_copies(results)
    assert_shapelets_beat_classical_wavelets_by_both_similarities(results)


def test_inserted_synthetic_patterns_are_found_until_noise_hides_them(bank):
    results = insertion_experiment(bank.shapelets)
    assert_our_similarity_finds_the_copies(results)
    assert_shapelets_beat_classical_wavelets_by_both_similarities(results)
    assert insertion_experiment(bank.shapelets[:1], noise=0.3)[0].sensitivity < 0.5


def test_the_ranking_holds_each_solver_and_each_ordered_pair(pattern):
    results = rank_solvers([pattern], ["lm", "linearmixing"], seed=0)
    converged = {result.name: result.converged for result in results}
    assert set(converged) == {
        *("multistart", "lm", "linearmixing", "lm > linearmixing", "linearmixing > lm")
    }
    assert (converged["multistart"], converged["linearmixing"]) == (1, 0)
    assert results[0].converged == 1


def test_predictive_values_follow_from_the_rates_by_bayes_rule(bank):
    results = insertion_experiment(bank.shapelets, noise=0.01)
    assert any(abs(r.ppv - r.npv) > 0.1 for r in results)
    for r in results:
        true, false = r.sensitivity, 1 - r.specificity
        assert r.ppv == pytest.approx(
            true / (true + false) if true + false else np.nan, nan_ok=True
        )
        assert r.npv == pytest.approx((1 - false) / (2 - true - false))


def test_each_solver_of_a_pair_has_its_own_count_of_evaluations(monkeypatch, pattern, shapelet):
    def wander(attempt, point):
        for step in range(1, 6):
            attempt.equations(point + step)

    def answer(attempt, point):
        attempt.equations(point + 1)
        attempt.equations(shapelet.highpass)

    monkeypatch.setitem(SOLVERS, "wander", wander)
    monkeypatch.setitem(SOLVERS, "answer", answer)
    counts = {r.name: r.mean_evaluations for r in rank_solvers([pattern], ["wander", "answer"], 0)}
    assert (counts["answer"], counts["wander > answer"], counts["wander"]) == ((2,), (5, 2), ())


def test_patterns_that_the_solver_fails_on_are_left_out(monkeypatch, pattern, shapelet):
    monkeypatch.setitem(SOLVERS, "guess", lambda attempt, _: attempt.equations(shapelet.highpass))
    (solved,) = solved_shapelets([pattern**3, pattern], ["guess"], seed=0)
    np.testing.assert_allclose(solved.pattern, shapelet.pattern)
