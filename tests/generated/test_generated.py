import pytest

from tests.generated.survey import FAMILIES, judge

# These once failed, each in a way of its own.
FOUND = (9, 41, 77, 93, 286, 564, 824, 960, 1255, 1658, 1939, 3148, 3263, 3354)


@pytest.mark.parametrize(
    "seed",
    [*range(2 * len(FAMILIES)), *(seed for seed in FOUND if seed >= 2 * len(FAMILIES))],
    ids=lambda seed: f"{FAMILIES[seed % len(FAMILIES)].__name__}-{seed}",
)
def test_a_generated_problem_gives_its_known_solution(seed):
    outcome, reason = judge(seed)
    assert outcome == "right", reason


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
@pytest.mark.parametrize("method", ["bdf", "dop853"])
def test_each_family_is_solved_by_a_named_method_too(seed, method):
    outcome, reason = judge(seed, method)
    assert outcome == "right", reason


@pytest.mark.parametrize(("seed", "method"), [(111, "krylov"), (213, "bdf")])
def test_a_problem_that_once_defeated_a_named_method(seed, method):
    outcome, reason = judge(seed, method)
    assert outcome == "right", reason
