import pytest

torch = pytest.importorskip("torch", reason="needs the train extra")

from streamsleep.train.augmentation.blending import Blend  # noqa: E402


def test_two_stretches_are_blended_only_where_both_have_a_stage():
    torch.manual_seed(1)
    blend = Blend.of(torch.tensor([[[0.0]] * 3, [[1.0]] * 3]), torch.tensor([[0, -1, 2], [3, 3, -1]]))
    assert 0 < blend.share <= 0.5
    assert blend.features[..., 0].flatten().tolist() == pytest.approx([blend.share, 0, 0, 1 - blend.share, 1, 1])
    assert blend.others.tolist() == [[3, -1, 2], [0, 3, -1]]
